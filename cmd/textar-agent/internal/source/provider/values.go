//go:build linux

package provider

import (
	"cmp"
	"context"
	"encoding/json/jsontext"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"path"
	"slices"
	"strings"

	"github.com/textaragent/textar-agent/internal/text/vars"
)

// Values gathers what a platform's meta-data and tags give for some names. Those may
// be large and may hold secrets, so it keeps nothing else. The first value for a name wins.
type Values struct {
	// Found holds the values so far. A list or a mapping is an empty text, which no bundle takes.
	Found   map[string]string
	missing []string
}

// secretKeys are the platforms' own keys that no bundle gets as values, since values are stored and shown.
var secretKeys = []string{"admin_pass", "password", "random_seed", "user_data", "userdata", "vendor_data", "seedfrom"}

// NewValues returns a Values that wants the given names.
func NewValues(names []string) *Values {
	isSecret := func(name string) bool { return slices.Contains(secretKeys, name) }
	return &Values{Found: map[string]string{}, missing: slices.DeleteFunc(slices.Clone(names), isSecret)}
}

// take gets the value of each key that stands for a missing name, until there is an error.
func (v *Values) take(keys []string, get func(key string) (text string, given bool, err error)) (err error) {
	v.missing = slices.DeleteFunc(v.missing, func(name string) bool {
		key, found := vars.KeyOf(name, keys)
		if !found || err != nil {
			return false
		}
		var text string
		text, found, err = get(key)
		if found { // What is cut here is still too long to pass.
			v.Found[name] = strings.Clone(text[:min(len(text), vars.MaxLength+1)])
		}
		return found
	})
	return err
}

// Add takes keys and their values.
func (v *Values) Add(all map[string]string) {
	_ = v.take(slices.Collect(maps.Keys(all)), func(key string) (string, bool, error) { return all[key], true, nil })
}

// AddTags takes tags that are single texts, such as "role:server" or "role=server".
// Such tags have no order, so two that differ for one name give neither value.
func (v *Values) AddTags(tags []string) {
	all := map[string]string{}
	for _, tag := range tags {
		at := strings.IndexAny(tag, ":=")
		if at < 0 {
			continue
		}
		key, text := tag[:at], tag[at+1:]
		if earlier, repeated := all[key]; repeated && earlier != text {
			text = ""
		}
		all[key] = text
	}
	v.Add(all)
}

// ReadFiles reads the file prefix+key for each key that is wanted.
func (v *Values) ReadFiles(ctx context.Context, read ReadFunc, prefix string, keys []string) error {
	return v.take(keys, func(key string) (string, bool, error) {
		data, err := read(ctx, prefix+key, MetaLimit)
		if errors.Is(err, fs.ErrNotExist) {
			return "", false, nil
		}
		return strings.TrimSuffix(string(data), "\n"), err == nil, err
	})
}

// ReadFolder reads a listing of one key a line, and the files in it that are wanted.
func (v *Values) ReadFolder(ctx context.Context, read ReadFunc, folder string) error {
	listing, err := v.read(ctx, read, folder)
	if err != nil {
		return err
	}
	return v.ReadFiles(ctx, read, folder, strings.Split(strings.ReplaceAll(string(listing), "\r", ""), "\n"))
}

// read returns nothing if there is no such file, or if no name is missing any more.
func (v *Values) read(ctx context.Context, read ReadFunc, name string) ([]byte, error) {
	if len(v.missing) == 0 {
		return nil, nil
	}
	return OrNone(read(ctx, name, MetaLimit))
}

// ReadYAML reads the keys at the top of a document. A mistake in it is an error,
// since a default must not take the place of a value that cannot be read.
func (v *Values) ReadYAML(ctx context.Context, read ReadFunc, name string) error {
	data, err := v.read(ctx, read, name)
	doc := ParseYAML(path.Base(name), string(data), true, func(format string, args ...any) {
		err = cmp.Or(err, fmt.Errorf(format, args...))
	}).Map()
	if err != nil {
		return err
	}
	return v.take(slices.Collect(maps.Keys(doc)), func(key string) (string, bool, error) { return doc[key].Raw(), doc[key].Given(), nil })
}

// ReadJSON reads the keys of some objects in a document. Each is named by the keys
// that lead to it, with dots between them. The empty name is the document itself.
func (v *Values) ReadJSON(ctx context.Context, read ReadFunc, name string, objects ...string) error {
	data, err := v.read(ctx, read, name)
	if err != nil || data == nil {
		return err
	}
	var doc jsonObject
	if err := DecodeJSON(name, data, &doc); err != nil {
		return err
	}
	for _, keys := range objects {
		object := doc.inside(keys)
		_ = v.take(slices.Collect(maps.Keys(object)), object.text) // text has no error
	}
	return nil
}

type jsonObject map[string]jsontext.Value

// inside returns nil if the keys do not lead to an object.
func (o jsonObject) inside(keys string) jsonObject {
	for key := range strings.FieldsFuncSeq(keys, func(r rune) bool { return r == '.' }) {
		var inner jsonObject
		_ = DecodeJSON(key, o[key], &inner) // OpenStack writes an empty object as []
		o = inner
	}
	return o
}

func (o jsonObject) text(key string) (text string, given bool, err error) {
	switch value := o[key]; value.Kind() {
	case 'n':
		return "", false, nil
	case '"':
		_ = DecodeJSON(key, value, &text) // the document has been parsed
	case '0', 't', 'f':
		text = string(value)
	}
	return text, true, nil
}
