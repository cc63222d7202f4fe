//go:build linux

package source

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"strings"

	"github.com/textaragent/textar-agent/internal/text/savedtext"
	"github.com/textaragent/textar-agent/internal/text/yamldoc"
)

// document reads a JSON file into doc if one of the parts is wanted, and reports
// whether doc can be used. A field of the wrong type costs only that field.
func (d *description) document(ctx context.Context, parts Parts, read readFunc, name string, doc any) bool {
	if !d.wants(parts) {
		return false
	}
	data, err := read(ctx, name, metaLimit)
	if err == nil {
		err = decodeJSON(name, data, doc)
	}
	if err != nil {
		d.fail("", err)
	}
	return err == nil || errors.Is(err, errFieldType)
}

var errFieldType = errors.New("has the wrong type")

// decodeJSON drops the decoder's message, which can quote a password in the file.
func decodeJSON(name string, data []byte, doc any) error {
	name, _, _ = strings.Cut(name, "?")
	err := json.Unmarshal(savedtext.UTF8(data), doc)
	if mismatch, ok := errors.AsType[*json.UnmarshalTypeError](err); ok && yamldoc.IsWord(mismatch.Field, "._-") {
		return fmt.Errorf("%s: %s %w", name, mismatch.Field, errFieldType)
	} else if err != nil {
		return fmt.Errorf("%s is not the JSON document that it should be", name)
	}
	return nil
}

// jsonID reads the instance id, a string or a number, from a field of a JSON document.
func jsonID(ctx context.Context, read readFunc, name, field string) (string, error) {
	data, err := read(ctx, name, metaLimit)
	if err != nil {
		return "", err
	}
	var doc map[string]json.RawMessage
	if err := decodeJSON(name, data, &doc); err != nil {
		return "", err
	}
	var id string
	var number json.Number
	if json.Unmarshal(doc[field], &id) != nil && json.Unmarshal(doc[field], &number) == nil {
		id = number.String()
	}
	if id, err = cleanID(id); err != nil {
		return "", fmt.Errorf("%s: %s: %w", name, field, err)
	}
	return id, nil
}
