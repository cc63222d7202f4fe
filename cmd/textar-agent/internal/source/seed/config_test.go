//go:build linux

package seed

import (
	"context"
	"strings"
	"testing"

	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/source/provider"
)

func FuzzMetaData(f *testing.F) {
	f.Add([]byte(`{"uuid": "a"}`))
	f.Add([]byte("instance-id: a\nseedfrom: &x /b\nc: *x\n"))
	f.Add([]byte("\xff\xfe{\x00}\x00"))
	f.Fuzz(func(t *testing.T, data []byte) {
		read := func(context.Context, string, int64) ([]byte, error) { return data, nil }
		if c, err := ReadMetaData(t.Context(), read, "meta-data"); err != nil && c != (Config{}) {
			t.Errorf("%+v with %v", c, err)
		}
		if id, err := provider.JSONID(t.Context(), read, "meta_data.json", "uuid"); err == nil && (id == "" || strings.ContainsAny(id, "\n\x00")) {
			t.Errorf("id %q", id)
		}
	})
}

func FuzzLines(f *testing.F) {
	f.Add(`ro "ds=nocloud;s=file:///a b;i=c" textar.url=/d`)
	f.Fuzz(func(t *testing.T, line string) {
		c := parseSeedLine(line)
		if strings.ContainsAny(c.ID+c.from, `;"`) {
			t.Errorf("%+v", c)
		}
		if path, ok := LocalPath(c.from); ok && !strings.HasPrefix(path, "/") {
			t.Errorf("path %q", path)
		}
	})
}
