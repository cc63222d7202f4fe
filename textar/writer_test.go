package textar

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math/rand/v2"
	"path"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/textaragent/textar-agent/internal/text/unixmode"
)

func pick[T any](r *rand.Rand, from ...T) T { return from[r.IntN(len(from))] }

func randomItem(r *rand.Rand, n int) item {
	it := item{Header: Header{
		Name:     fmt.Sprint(pick(r, "a", "d/é", "\"\\\n", "\u202e😀", " "), n),
		Type:     pick(r, TypeFile, TypeFile, TypeDir, TypeSymlink, TypeSkip, "text/x-a; b=c"),
		Owner:    pick(r, "", "0", "é"),
		Group:    pick(r, "", "staff"),
		ACLPosix: pick(r, nil, []string{"u:a:r", "m::r"}),
		ACLNFSv4: pick(r, nil, []string{"A::OWNER@:r"}),
		Xattrs:   pick(r, nil, map[string]string{"user.a": "", "user.é": "\x00\r"}),
		Encoding: pick(r, Prefixed, Prefixed, Base64, JSONLine, JSONMulti),
	}}
	if r.IntN(2) == 0 {
		it.Mode, it.HasMode = unixmode.FileMode(r.Uint32N(0o10000)), true
	}
	if it.Encoding == Prefixed {
		it.Prefix = pick(r, "", "", " ", "» ", "}")
	}
	switch it.Type {
	case TypeSymlink:
		it.Target = pick(r, "/t", "../é\n")
	case TypeDir:
	default:
		for range r.IntN(4) {
			it.Content += pick(r, "text", "\n", "\n", "\r\n", "\r", "\x00", "\xff", " ", "é\n", "{}\n", "{}\r\n", "{\n}\n", "{\n\n}\n",
				"{\n \"k\": 1\n}\n", sig, strings.Repeat("long", 300)+"\n")
		}
	}
	return it
}

func TestRoundTrip(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 2))
	for range 2000 {
		var out bytes.Buffer
		control := Control{Charset: pick(r, "", "ISO-8859-1"), Newlines: pick(r, "", "\n", "\r\n"), Features: pick(r, nil, []string{featureLine2})}
		w := NewWriter(&out, control)
		var want []item
		for i := range r.IntN(5) {
			it := randomItem(r, i)
			want = append(want, it)
			if r.IntN(2) == 0 {
				_ = w.WriteEntry(&it.Header, []byte(it.Content))
				continue
			}
			_ = w.WriteHeader(&it.Header)
			for part := range slices.Chunk([]byte(it.Content), 1+r.IntN(90)) {
				_, _ = w.Write(part)
			}
		}
		if err := w.Close(); err != nil {
			t.Fatal(err)
		}
		b := mustParse(t, out.String())
		got := items(b)
		for i := range min(len(got), len(want)) {
			got[i].Line, got[i].Offset, got[i].Encoding, got[i].Prefix = 0, 0, want[i].Encoding, want[i].Prefix
		}
		if !reflect.DeepEqual(got, want) || !reflect.DeepEqual(b.Control, control) {
			t.Fatalf("got %+v\nwant %+v\nfrom %q", got, want, &out)
		}
	}
}

// FuzzRoundTrip checks that the readers return whatever the Writer accepts.
func FuzzRoundTrip(f *testing.F) {
	r := rand.New(rand.NewPCG(3, 4))
	for i := range 60 {
		it := randomItem(r, i)
		f.Add(it.Name, it.Prefix, it.Content, uint8(r.Uint32()))
	}
	f.Fuzz(func(t *testing.T, name, prefix, content string, choice uint8) {
		var out strings.Builder
		w := NewWriter(&out, Control{
			Newlines: []string{"", "\r\n"}[choice>>2&1],
			Charset:  []string{"", "ISO-8859-1", "Shift_JIS", "ISO-2022-JP"}[choice>>3&3],
		})
		_ = w.WriteEntry(&Header{Name: name, Prefix: prefix, Encoding: Encoding(choice & 3)}, []byte(content))
		if w.Close() != nil {
			return
		}
		got := items(mustParse(t, out.String()+sig))
		if len(got) != 2 || got[0].Name != path.Clean(name) || got[0].Content != content {
			t.Fatalf("got %+v from %q", got, &out)
		}
	})
}

func TestWrittenForm(t *testing.T) {
	long := strings.Repeat("a", 999) + "\n"
	for _, c := range []struct {
		wish          Encoding
		content, want string
	}{
		{Prefixed, "", "}\n\n"},
		{Prefixed, "a\n\n\té\n", "}\nXa\nX\nX\té\n\n"},
		{Prefixed, long[1:], "}\nX" + long[1:]},
		{Prefixed, long, `,"longlines":1001}` + "\nX" + long},
		{Prefixed, strings.Repeat("a", maxLine+1) + "\n", `,"base64":true}`},
		{Prefixed, "a\r\n", `,"base64":true}`},
		{Prefixed, "\x1b[2J\n", `,"base64":true}`},
		{Base64, strings.Repeat("\x00", 58), `,"base64":true}` + "\n" + strings.Repeat("A", 76) + "\nAA==\n\n"},
		{JSONLine, "{}\n", `,"jsonline":true}` + "\n{}\n\n"},
		{JSONLine, "[]\n", "}\nX[]\n\n"},
		{JSONMulti, "{\n \"a\":1\n}\n", `,"jsonmulti":true}` + "\n{\n \"a\":1\n}\n\n"},
	} {
		var out strings.Builder
		w := NewWriter(&out, Control{})
		_ = w.WriteEntry(&Header{Name: "a", Encoding: c.wish}, []byte(c.content))
		if err := w.Close(); err != nil || !strings.HasPrefix(out.String(), first+`{"filename":"a"`+c.want) {
			t.Errorf("%.30q: got %.150q, %v", c.content, &out, err)
		}
	}
}

func TestWriterAnnouncesFreshness(t *testing.T) {
	var out strings.Builder
	err := NewWriter(&out, Control{Expires: time.Date(2030, 1, 2, 0, 0, 0, 0, time.UTC), Audience: "é"}).Close()
	if want := magic + `,"expires":"2030-01-02T00:00:00Z","audience":"\u00e9","features":["expires","audience"]}` + "\n"; err != nil || out.String() != want {
		t.Errorf("got %s, %v", &out, err)
	}
}

func TestWriterRefuses(t *testing.T) {
	for want, it := range map[string]item{
		"already used": {Header: Header{Name: "./taken"}},
		`".."`:         {Header: Header{Name: "../a"}},
		`"filename"`:   {},
		"UTF-8":        {Header: Header{Name: "a", Xattrs: map[string]string{"user.a": "\xff"}}},
		"4096":         {Header: Header{Name: "a", Owner: strings.Repeat("a", 4096)}},
		`"target"`:     {Header: Header{Name: "a", Type: TypeSymlink}},
		"content":      {Header{Name: "a", Type: TypeDir}, "x"},
	} {
		w := NewWriter(io.Discard, Control{})
		_ = w.WriteEntry(&Header{Name: "taken"}, nil)
		err := w.WriteEntry(&it.Header, []byte(it.Content))
		if err == nil || !strings.Contains(err.Error(), want) || !errors.Is(w.Close(), err) {
			t.Errorf("got %v, want a lasting error with %s", err, want)
		}
	}
	if _, err := NewWriter(io.Discard, Control{}).Write([]byte("a")); err == nil {
		t.Error("content with no header was accepted")
	}
	if err := NewWriter(io.Discard, Control{Newlines: "\r"}).Close(); err == nil {
		t.Error("a bad first line was accepted")
	}
	r, closed := io.Pipe()
	r.CloseWithError(fs.ErrClosed)
	if err := NewWriter(closed, Control{}).Close(); !errors.Is(err, fs.ErrClosed) {
		t.Errorf("a write error became %v", err)
	}
}
