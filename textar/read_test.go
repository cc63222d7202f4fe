package textar

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"reflect"
	"strings"
	"testing"
	"testing/iotest"
	"time"

	"github.com/textaragent/textar-agent/internal/text/unixmode"
)

const (
	first = magic + "}\n"
	sig   = `{"filename":".","type":"signature/signify"}` + "\nXsig\n\n"
)

type item struct {
	Header
	Content string
}

func items(b *Bundle) (list []item) {
	for _, e := range b.Entries {
		list = append(list, item{e.Header, string(e.Bytes())})
	}
	return list
}

func stream(src io.Reader) (list []item, warnings []Warning, err error) {
	r := NewReader(src)
	for {
		h, err := r.Next()
		if atEnd(err) {
			return list, r.Warnings(), nil
		}
		if err != nil {
			return nil, nil, err
		}
		content, err := io.ReadAll(r)
		if err != nil {
			return nil, nil, err
		}
		list = append(list, item{*h, string(content)})
	}
}

// parseBoth returns what Parse does, having checked that Reader agrees.
func parseBoth(t testing.TB, text string) (*Bundle, *Error) {
	t.Helper()
	b, err := Parse([]byte(text), 0)
	list, warnings, streamErr := stream(strings.NewReader(text))
	if err != nil {
		e, _ := errors.AsType[*Error](err)
		if streamErr == nil || streamErr.Error() != e.Error() {
			t.Fatalf("Parse says %v, but Reader says %v", e, streamErr)
		}
		return nil, e
	}
	if streamErr != nil || !reflect.DeepEqual(list, items(b)) || !reflect.DeepEqual(warnings, b.Warnings) {
		t.Fatalf("Parse gives %+v, but Reader gives %+v, %v", items(b), list, streamErr)
	}
	return b, nil
}

func mustParse(t testing.TB, text string) *Bundle {
	t.Helper()
	b, err := parseBoth(t, text)
	if err != nil {
		t.Fatal(err)
	}
	return b
}

// contentCases give archives, and their entries as name=content.
func contentCases() map[string][2]string {
	const a, b = `{"filename":"a"}`, `{"filename":"b"}`
	return map[string][2]string{
		"no entries":         {magic + "}", ""},
		"byte order mark":    {bom + first + a + "\nX1\n", "a=1\n"},
		"empty file":         {first + a + "\n\n" + b, "a=b="},
		"no blank line":      {first + a + "\nX1\n" + b + "\nX2", "a=1\nb=2\n"},
		"stray blank lines":  {first + "\n \n" + a + "\n\nX1\n\t\nX\n \r\n\n" + b + "\n", "a=1\n\nb="},
		"commas and spaces":  {magic + ",} \t\n" + `{ "filename" : "a", "features":["x",], } ` + "\nX1 \n", "a=1 \n"},
		"escapes":            {first + `{"file\u006eame":"\ud83d\ude00\/\\"}`, "😀/\\="},
		"dot and slash":      {first + `{"filename":"././d/","type":"directory"}` + "\n" + `{"filename":"./..a"}`, "d=..a="},
		"prefix":             {first + `{"filename":"a","prefix":"| "}` + "\n| X\n| {\n", "a=X\n{\n"},
		"whitespace prefix":  {first + `{"filename":"a","prefix":" "}` + "\n 1\n \n " + b + "\n\n", "a=1\n\n" + b + "\n"},
		"CR is content":      {first + a + "\r\nX1\r\n\r\n", "a=1\r\n"},
		"converted to CRLF":  {magic + "}\r\n" + a + "\r\nX1\r\nX2\r\r\nX3\n", "a=1\n2\r\n3\n"},
		"declared CRLF":      {magic + `,"newlines":"\r\n"}` + "\n" + a + "\nX1\nX2\r\nX3", "a=1\r\n2\r\n3\r\n"},
		"declared LF":        {magic + `,"newlines":"\n"}` + "\n" + a + "\nX1\r\n", "a=1\n"},
		"CRLF then signed":   {magic + `,"newlines":"\r\n"}` + "\r\n" + a + "\r\nX1\r\n" + sig, "a=1\r\n.=sig\n"},
		"base64 of odd size": {first + `{"filename":"a","base64":true}` + "\na\nGVsb \r\n\n  G\n8\n=\n", "a=hello"},
		"jsonline":           {first + `{"filename":"a","jsonline":true}` + "\n" + b + "\n", "a=" + b + "\n"},
		"jsonline after gap": {first + `{"filename":"a","jsonline":true}` + "\n\n{\"k\":1,}", "a={\"k\":1,}\n"},
		"jsonmulti":          {first + `{"filename":"a","jsonmulti":true}` + "\n{\n  \"k\": {\n\t}\n}\n" + b, "a={\n  \"k\": {\n\t}\n}\nb="},
		"Latin-1":            {magic + `,"encoding":"latin1"}` + "\n{\"filename\":\"\xe9\",\"prefix\":\"\xbb\"}\n\xbb\xe9\n", "é=\xe9\n"},
		"Shift_JIS":          {magic + `,"encoding":"Shift_JIS"}` + "\n{\"filename\":\"\x95\\\"}\n", "表="},
		"open shift state":   {magic + `,"encoding":"ISO-2022-JP"}` + "\n{\"filename\":\"\x1b$BF|\x1b(B\"}\nX\x1b$BF|\n" + sig, "日=\x1b$BF|\n.=sig\n"},
		"second line":        {magic + `,"features":["Line2control"]}` + "\n{\"k\":\"é\"}\n" + a, "a="},
		"index":              {magic + `,"features":["index"]}` + "\n" + a + "\nX1\n\n{\"at\":[1]}\n{}\n", "a=1\n"},
		"index then signed":  {magic + `,"features":["index-stale"]}` + "\n" + a + "\n{}\n" + sig + b + "\n" + sig, "a=.=sig\nb=.=sig\n"},
		"16 signatures":      {first + strings.Repeat(sig, 16), strings.Repeat(".=sig\n", 16)},
	}
}

func TestContent(t *testing.T) {
	for name, c := range contentCases() {
		t.Run(name, func(t *testing.T) {
			b := mustParse(t, c[0])
			got := ""
			for _, e := range b.Entries {
				got += e.Name + "=" + string(e.Bytes())
				if err := iotest.TestReader(e.Open(), e.Bytes()); err != nil {
					t.Error(err)
				}
			}
			if got != c[1] || b.Warnings != nil {
				t.Errorf("got %q and warnings %v, want %q", got, b.Warnings, c[1])
			}
		})
	}
}

type errorCase struct {
	text string
	line int
	want string
}

func errorCases() []errorCase {
	head := func(fields string) string { return first + `{"filename":"a",` + fields + "}\n" }
	name := func(n string) string { return first + `{"filename":"` + n + `"}` + "\n" }
	b64, link := head(`"base64":true`), head(`"type":"symlink","jsonline":true`)
	return []errorCase{
		{"", 1, "empty"},
		{"#!/bin/sh\n", 1, "not a textar archive"},
		{"\xff\xfe{\x00", 1, "UTF-16"},
		{`{"format": "textar/1"}`, 1, "no spaces"},
		{`{"format":"textar/2"}`, 1, "another version"},
		{magic + "}\r{\"filename\":\"a\"}\r", 1, "lone CR"},
		{magic + ",\"audience\":\"a\"}\r{\"filename\":\"é\"}\r", 1, "lone CR"},
		{magic + `,"audience":"é"}`, 1, "US-ASCII"},
		{magic + `,"format":"textar/1"}`, 1, "repeated"},
		{magic + `,"Expires":"SECRET"}`, 1, `write "expires"`},
		{magic + `,"expires":"SECRET"}`, 1, "RFC 3339"},
		{magic + `,"expires":"0001-01-01T00:00:00Z"}`, 1, "later than"},
		{magic + `,"newlines":"\r"}`, 1, `"newlines"`},
		{magic + `,"encoding":"SECRET"}`, 1, "IANA"},
		{magic + `,"encoding":"UTF-16"}`, 1, "compatible with ASCII"},
		{magic + `,"encoding":"IBM037"}`, 1, "compatible with ASCII"},
		{magic + `,"encoding":"US-ASCII"}` + "\n{\"filename\":\"é\"}", 2, "not valid in"},
		{magic + `,"features":[""]}`, 1, "non-empty"},
		{magic + `,"features":["Line2control"]}` + "\n" + sig, 2, "second control line"},
		{magic + `,"features":["index"]}` + "\n{}\n{\"filename\":\"a\"}", 2, "no index"},
		{magic + `,"features":["index"]}` + "\n{}\nXSECRET", 2, `"filename"`},
		{first + "{}", 2, `"filename"`},
		{first + "XSECRET", 2, "expected a header"},
		{first + `{"Filename":"a"}`, 2, `write "filename"`},
		{name("/etc/a"), 2, `drop the leading "/"`},
		{name(".//a"), 2, "empty"},
		{name("a/../b"), 2, `".."`},
		{name("a/./b"), 2, `"." part`},
		{name("a/"), 2, "only a directory"},
		{name("."), 2, "kept for signature"},
		{name(`a\u0000`), 2, "NUL"},
		{name("a\xff"), 2, "UTF-8"},
		{name(`\ud800`), 2, "surrogate"},
		{name(strings.Repeat("a", 256)), 2, "255"},
		{name(strings.Repeat("a/", 2048) + "a"), 2, "4095"},
		{first + `{"filename":"./","type":"directory"}`, 2, "root itself"},
		{name("a") + `{"filename":"./a/","type":"directory"}`, 3, "used on line 2"},
		{first + strings.Repeat(sig, 17), 50, "more than 16"},
		{head(`"file\u006eame":"b"`), 2, "repeated"},
		{head(`"a":1,"b":1,"c":1,"d":1,"e":1,"f":1,"g":1,"h":1,"i":1,"j":1,"k":1,"l":1,"m":1,"n":1,"o":1,"p":1,"a":1`), 2, "repeated"},
		{head(`"TYPE":"skip"`), 2, "wrong case"},
		{head(`"é":1`), 2, "US-ASCII"},
		{head(`"k":SECRET`), 2, "bad JSON at byte 21"},
		{head(`,`), 2, "bad JSON"},
		{head(`"k":` + strings.Repeat("[", 64) + strings.Repeat("]", 64)), 2, "nested"},
		{head(`"mode":"0600"`), 2, `use "aclunix"`},
		{head(`"Permissions":"0600"`), 2, `use "aclunix"`},
		{head(`"acl_unx":"0600"`), 2, `use "aclunix"`},
		{head(`"group":"SECRET"`), 2, `use "owner"`},
		{head(`"onwer":["SECRET"]`), 2, `use "owner"`},
		{head(`"aclposix":[]`), 2, `use "aclposix1e"`},
		{head(`"aclunix":644`), 2, "octal"},
		{head(`"aclunix":0644`), 2, "octal"},
		{head(`"aclunix":"0888"`), 2, "not a mode"},
		{head(`"aclunix":"u+x"`), 2, "not a mode"},
		{head(`"owner":"SECRET"`), 2, "array"},
		{head(`"owner":["a","b","c"]`), 2, "one or two"},
		{head(`"owner":[-1]`), 2, "ids"},
		{head(`"owner":[4294967295]`), 2, "ids"},
		{head(`"xattr":{"note":"SECRET"}`), 2, "namespace"},
		{head(`"xattr":{"user.a":1}`), 2, "string"},
		{head(`"xattr":{"user.a":"","user.a":""}`), 2, "repeated"},
		{head(`"base64":"true"`), 2, "without quotes"},
		{head(`"base64":true,"jsonline":true`), 2, "only one"},
		{head(`"base64":true,"prefix":"X"`), 2, "cannot go with"},
		{head(`"prefix":"{"`), 2, `"prefix"`},
		{head(`"prefix":"# "`) + "#\n", 3, "lost the space"},
		{head(`"type":"directory"`) + "XSECRET", 3, "cannot have content"},
		{name("a") + "X\nSECRET\n", 4, `with "X"`},
		{name("a") + ` {"filename":"b"}`, 3, "indented"},
		{b64 + "SECRET!!", 3, "not base64"},
		{b64 + "AAAA\nAAA\n\n" + sig, 4, "stops short"},
		{b64 + "AA==\nAAAA", 4, "wrong place"},
		{b64 + "A===", 3, "wrong place"},
		{b64 + "AAAA====", 3, "wrong place"},
		{b64 + "AAA=====", 3, "wrong place"},
		{head(`"jsonline":true`) + "\n" + sig, 2, "missing"},
		{head(`"jsonline":true`) + `{"SECRET":`, 3, "ends early"},
		{head(`"jsonline":true`) + "{}\nXSECRET", 4, "expected a header"},
		{head(`"jsonmulti":true`) + "{\n \"k\":1\n" + sig, 2, "unfinished"},
		{head(`"jsonmulti":true`) + "{\n\"SECRET\":1\n}", 4, "indented"},
		{link + `{"linkname":"SECRET","target":"b"}`, 2, `same as "filename"`},
		{link + `{"linkname":"a"}`, 2, `no "target"`},
		{link + `{"target":"b","Target":"c"}`, 2, "wrong case"},
		{link + `{"target":"b","target":"c"}`, 2, "repeated"},
	}
}

func TestErrors(t *testing.T) {
	for _, c := range errorCases() {
		_, err := parseBoth(t, c.text)
		if err == nil || err.Line != c.line || !strings.Contains(err.Msg, c.want) || strings.Contains(err.Error(), "SECRET") {
			t.Errorf("%.120q: got %v, want %q on line %d, and no value quoted", c.text, err, c.want, c.line)
		}
	}
}

func TestLengths(t *testing.T) {
	header := func(n int) string {
		const start = `{"filename":"a","k":"`
		return start + strings.Repeat("k", n-len(start)-2) + "\"}\r\n"
	}
	text := func(n int) string { return `{"filename":"a"}` + "\nX" + strings.Repeat("a", n) + "\n" }
	for _, c := range []struct {
		entry string
		size  int64 // -1 for too long
	}{
		{header(maxHeader), 0},
		{header(maxHeader + 1), -1},
		{header(3 * maxPiece), -1},
		{text(maxLine), maxLine + 1},
		{text(maxLine + 1), -1},
		{text(3 * maxPiece), -1},
		{`{"filename":"a","base64":true}` + "\n" + strings.Repeat("A", 2*maxPiece), 2 * maxPiece / 4 * 3},
	} {
		b, err := parseBoth(t, first+c.entry)
		if c.size < 0 && (err == nil || !strings.Contains(err.Msg, "longer than")) || c.size >= 0 && (err != nil || b.Entries[0].Size() != c.size) {
			t.Errorf("%.40q of %d bytes: error %v, want size %d", c.entry, len(c.entry), err, c.size)
		}
	}
	// The place where a long line is cut must not pass for the start of a line.
	for _, start := range []string{" ", "A"} {
		if _, err := parseBoth(t, first+`{"filename":"a","base64":true}`+"\n"+strings.Repeat(start, maxPiece)+sig); err == nil {
			t.Errorf("a header in the middle of a line of %q was accepted", start)
		}
	}
}

func TestFields(t *testing.T) {
	line1 := magic + `,"creation_date":"2020-02-02T14:00:00Z","expires":"2030-01-01t00:00:00z","audience":"web","other":1}` + "\n"
	b := mustParse(t, line1+`{"filename":"l","type":"symlink","jsonmulti":true,"aclunix":"2750","owner":[null,7],"aclposix1e":["p"],"aclnfsv4":["n"],"xattr":{"user.a":"\u0000"},"features":["f"],"longlines":9}
{
  "linkname": "./l", "target": "/t",
}`)
	want := item{Header: Header{
		Name: "l", Type: TypeSymlink, Target: "/t", Mode: 0o750 | fs.ModeSetgid, HasMode: true, Group: "7",
		ACLPosix: []string{"p"}, ACLNFSv4: []string{"n"}, Xattrs: map[string]string{"user.a": "\x00"},
		Features: []string{"f"}, Encoding: JSONMulti, Line: 2, Offset: int64(len(line1)),
	}}
	if got := items(b)[0]; !reflect.DeepEqual(got, want) || b.Warnings != nil {
		t.Errorf("got %+v, %v\nwant %+v", got, b.Warnings, want)
	}
	if c := b.Control; c.Audience != "web" || c.Expires.Year() != 2030 || !c.CreationDate.Equal(time.Date(2020, 2, 2, 14, 0, 0, 0, time.UTC)) {
		t.Errorf("control = %+v", c)
	}
}

func TestModes(t *testing.T) {
	for text, want := range map[string]uint32{
		"0640": 0o640, "640": 0o640, "rw-r-----": 0o640, "-rw-r-----": 0o640, "u=rw,g=r,o=": 0o640,
		"000": 0, "04755": 0o4755, "rwsr-Sr-t": 0o7745, "drwxrwxrwT": 0o1776, "a=r,ug=rws": 0o6664, "u=rw": 0o600,
	} {
		if got, err := parseMode(value(`"` + text + `"`)); err != nil || unixmode.Bits(got) != want {
			t.Errorf("%s: got %o, %v, want %o", text, unixmode.Bits(got), err, want)
		}
	}
}

func TestTypes(t *testing.T) {
	typ := Type(" Signature/Signify ; a=B/c")
	if !typ.IsMIME() || !typ.IsSignature() || typ.MediaType() != "signature/signify" || TypeSkip.IsMIME() || Type("signature").IsSignature() {
		t.Errorf("MediaType = %q, IsSignature = %v", typ.MediaType(), typ.IsSignature())
	}
}

func TestWarnings(t *testing.T) {
	b := mustParse(t, magic+`,"expire":"x","features":["Zip","zap","9"]}
{"filename":"a\u202e","order":1,"features":["Zip","Line2control"]}`)
	want := `[line 1: the unknown key "expire" is ignored; did you mean "expires"? ` +
		`line 1: the feature "Zip" is not supported, so the archive may be misread ` +
		`line 2: "a\u202e": the unknown key "order" is ignored ` +
		`line 2: "a\u202e": the feature "Line2control" is not supported, so the archive may be misread]`
	if got := fmt.Sprint(b.Warnings); got != want || fmt.Sprint(b.Unsupported) != "[Zip Line2control]" {
		t.Errorf("got %s and %v", got, b.Unsupported)
	}
}

func TestSignatureHeaderHasNoEffect(t *testing.T) {
	plain := mustParse(t, first+sig)
	loaded := mustParse(t, first+strings.Replace(sig, "}", `,"aclunix":"4777","owner":["x"],"features":["Z"],"mode":1,"xattr":2}`, 1))
	if !reflect.DeepEqual(items(plain), items(loaded)) || loaded.Warnings != nil || loaded.Unsupported != nil {
		t.Errorf("got %+v, %v, %v", items(loaded), loaded.Warnings, loaded.Unsupported)
	}
}

func TestParseListsEachProblemOnce(t *testing.T) {
	text := first + `{"filename":"/a","jsonline":true}
{"k":1}

{"filename":"b"}
one
two
{"filename":"c","jsonmulti":true}
{
{"filename":"b"}
`
	_, err := Parse([]byte(text), 0)
	var got []string
	for line := range strings.Lines(err.Error()) {
		got = append(got, strings.Join(strings.Fields(line)[1:3], ""))
	}
	if fmt.Sprint(got) != "[2:/a: 6:b: 8:c: 10:b:]" {
		t.Errorf("got %v", err)
	}
	_, err = Parse([]byte(first+strings.Repeat("{}\n\n", 1000)), 0)
	if n := strings.Count(err.Error(), "\n"); n != maxErrors {
		t.Errorf("%d errors before the last, want %d", n, maxErrors)
	}
}

func TestEntryLimit(t *testing.T) {
	if _, err := Parse([]byte(first+sig+sig), 2); err != nil {
		t.Error(err)
	}
	if _, err := Parse([]byte(first+sig+sig), 1); err == nil || !strings.Contains(err.Error(), "limit of 1") {
		t.Errorf("got %v", err)
	}
}

func TestHeadersShareAnAllowance(t *testing.T) {
	text := first
	for i := range 10 {
		text += fmt.Sprintf(`{"filename":"f%d","aclposix1e":[%s]}`+"\n", i, strings.Repeat(`"a",`, 8000))
	}
	if _, err := Parse([]byte(text), 10); err == nil || !strings.Contains(err.Error(), "line 10: f8: the headers hold too many") {
		t.Errorf("got %v", err)
	}
	if _, err := Parse([]byte(text), 1000); err != nil {
		t.Error(err)
	}
}

func TestContentLine(t *testing.T) {
	b := mustParse(t, first+"{\"filename\":\"a\"}\nX1\n\nX2\n\n{\"filename\":\"b\",\"base64\":true}\nAAAA\n")
	text, binary := b.Entries[0], b.Entries[1]
	if got := fmt.Sprint(text.ContentLine(0), text.ContentLine(1), text.ContentLine(2), text.ContentLine(9), binary.ContentLine(1)); got != "2 3 5 5 7" {
		t.Errorf("got %s", got)
	}
}

func TestReaderChecksUnreadContent(t *testing.T) {
	for _, read := range []int{0, 1, 100} {
		r := NewReader(strings.NewReader(first + "{\"filename\":\"a\"}\nX12\nbad\n" + sig))
		if _, err := r.Next(); err != nil {
			t.Fatal(err)
		}
		_, _ = r.Read(make([]byte, read))
		_, err := r.Next()
		if _, again := r.Read(make([]byte, 1)); err == nil || !errors.Is(again, err) {
			t.Errorf("after reading %d: Next gives %v, then Read gives %v", read, err, again)
		}
	}
	_, _, err := stream(io.MultiReader(strings.NewReader(first+sig), iotest.ErrReader(fs.ErrClosed)))
	if !errors.Is(err, fs.ErrClosed) {
		t.Errorf("a read error became %v", err)
	}
}

func TestTextAndBase64(t *testing.T) {
	verse := "The kettle’s on, the disks are warm,\n    the keys are where they ought to be;\nthe first boot rides out any storm.\n"
	got := items(mustParse(t, `{"format":"textar/1"}
{"filename":"notes"}
XOne.
XTwo.
X
XFour, after an empty line.

{"filename":"verse","base64":true}
VGhlIGtldHRsZeKAmXMgb24sIHRoZSBkaXNrcyBhcmUgd2FybSwKICAgIHRoZSBrZXlzIGFyZSB3
aGVyZSB0aGV5IG91Z2h0IHRvIGJlOwp0aGUgZmlyc3QgYm9vdCByaWRlcyBvdXQgYW55IHN0b3Jt
Lgo=

`))
	if len(got) != 2 || got[0].Name != "notes" || got[0].Content != "One.\nTwo.\n\nFour, after an empty line.\n" ||
		got[1].Name != "verse" || got[1].Content != verse {
		t.Errorf("got %+v", got)
	}
}

func TestArchivesInTheManualParse(t *testing.T) {
	manual, err := os.ReadFile("../docs/format.md")
	if err != nil {
		t.Fatal(err)
	}
	blocks := strings.Split(string(manual), "```textar\n")[1:]
	if len(blocks) == 0 {
		t.Fatal("the manual has no example")
	}
	for _, block := range blocks {
		text, _, _ := strings.Cut(block, "```")
		if !strings.HasPrefix(text, magic) {
			text = first + text
		}
		if b := mustParse(t, text); b.Warnings != nil {
			t.Error(b.Warnings)
		}
	}
}

// FuzzParse checks that the two readers agree, and the guarantee that signatures
// rest on: the bytes before a header mean the same with or without the rest.
func FuzzParse(f *testing.F) {
	for _, c := range contentCases() {
		f.Add(c[0])
		f.Add(c[0] + "\n" + sig)
	}
	for _, c := range errorCases() {
		f.Add(c.text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		b, err := parseBoth(t, text)
		if err != nil {
			return
		}
		all := items(b)
		for i, e := range b.Entries[:min(len(all), 20)] {
			before := mustParse(t, text[:e.Offset])
			if got := items(before); len(got) != i || i > 0 && !reflect.DeepEqual(got, all[:i]) || !reflect.DeepEqual(before.Control, b.Control) {
				t.Fatalf("cut at entry %d, the archive reads as %+v", i, got)
			}
		}
		for _, e := range b.Entries {
			if e.Name != bundleSignature && !fs.ValidPath(e.Name) {
				t.Fatalf("accepted %+v", e.Header)
			}
		}
		if !strings.HasSuffix(text, "\n") && !reflect.DeepEqual(items(mustParse(t, text+"\n")), all) {
			t.Fatal("the last newline changes the meaning")
		}
	})
}
