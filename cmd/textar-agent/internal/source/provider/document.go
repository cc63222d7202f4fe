//go:build linux

package provider

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"strings"

	"github.com/textaragent/textar-agent/internal/text/savedtext"
	"github.com/textaragent/textar-agent/internal/text/yamldoc"
)

// ParseYAML reads a platform's document, and passes each mistake in it to report.
// See [yamldoc.Limits] for lax.
func ParseYAML(name, text string, lax bool, report func(format string, args ...any)) yamldoc.Value {
	limits := yamldoc.Limits{Indicators: 50_000, Expansion: MetaLimit, Unsigned: true, Lax: lax}
	return yamldoc.Parse([]byte(text), limits, func(p yamldoc.Problem) {
		if p.Line == 0 {
			report("%s: %s", name, p.Message)
		} else {
			report("%s:%d: %s", name, p.Line, p.Message)
		}
	})
}

// YAML reads a document that is a mapping. Its mistakes are warnings.
func (d *Description) YAML(name, text string) map[string]yamldoc.Value {
	return ParseYAML(name, text, false, d.Warn).Map()
}

// TextsIn returns a value's text, or all the texts inside a list or mapping.
// Platforms give SSH keys in each of these shapes.
func TextsIn(v yamldoc.Value) (texts []string) {
	switch {
	case v.IsList():
		for _, item := range v.List() {
			texts = append(texts, TextsIn(item)...)
		}
	case v.IsMap():
		for _, pair := range v.Pairs() {
			texts = append(texts, TextsIn(pair.Value)...)
		}
	case v.Given():
		texts = []string{v.Text()}
	}
	return texts
}

// SetMetaData reads the keys that NoCloud's meta-data shares with others.
func (d *Description) SetMetaData(meta map[string]yamldoc.Value) {
	if d.Wants(Hostname) {
		d.SetHostname(cmp.Or(meta["local-hostname"].Text(), meta["local_hostname"].Text(), meta["hostname"].Text()))
	}
	if d.Wants(SSHKeys) {
		for _, key := range []string{"public-keys", "public_keys", "public-keys-data", "public_keys_data"} {
			d.AddKeys(TextsIn(meta[key])...)
		}
	}
	if d.Wants(Facts) {
		d.SetPlace(meta["region"].Text(), cmp.Or(meta["availability-zone"].Text(), meta["availability_zone"].Text()))
		d.SetPlatform("", meta["cloud-name"].Text())
		d.AddPrivate(meta["local-ipv4"].Text())
		d.AddPublic(meta["public-ipv4"].Text())
	}
}

// Document reads a JSON file into doc if one of the parts is wanted, and reports
// whether doc can be used. A field of the wrong type costs only that field.
func (d *Description) Document(ctx context.Context, parts Parts, read ReadFunc, name string, doc any) bool {
	if !d.Wants(parts) {
		return false
	}
	data, err := read(ctx, name, MetaLimit)
	if err == nil {
		err = DecodeJSON(name, data, doc)
	}
	if err != nil {
		d.Fail("", err)
	}
	return err == nil || errors.Is(err, errFieldType)
}

var errFieldType = errors.New("has the wrong type")

// DecodeJSON drops the decoder's message, which can quote a password in the file.
func DecodeJSON(name string, data []byte, doc any) error {
	name, _, _ = strings.Cut(name, "?")
	err := json.Unmarshal(savedtext.UTF8(data), doc)
	if mismatch, ok := errors.AsType[*json.UnmarshalTypeError](err); ok && mismatch.Field != "" {
		field := mismatch.Field
		if !yamldoc.IsWord(field, "._-") { // its path holds the platform's own keys
			field = "a field"
		}
		return fmt.Errorf("%s: %s %w", name, field, errFieldType)
	} else if err != nil {
		return fmt.Errorf("%s is not the JSON document that it should be", name)
	}
	return nil
}

// JSONID reads the instance id, a string or a number, from a field of a JSON document.
func JSONID(ctx context.Context, read ReadFunc, name, field string) (string, error) {
	data, err := read(ctx, name, MetaLimit)
	if err != nil {
		return "", err
	}
	var doc map[string]json.RawMessage
	if err := DecodeJSON(name, data, &doc); err != nil {
		return "", err
	}
	var id string
	var number json.Number
	if json.Unmarshal(doc[field], &id) != nil && json.Unmarshal(doc[field], &number) == nil {
		id = number.String()
	}
	id, err = CleanID(id)
	if err != nil {
		return "", fmt.Errorf("%s: %s: %w", name, field, err)
	}
	return id, nil
}
