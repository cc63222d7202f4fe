package archive

import (
	"strings"
	"testing"
)

func textarOf(lines ...string) []byte {
	return []byte(`{"format":"textar/1"}` + "\n" + strings.Join(lines, "\n") + "\n")
}

func textarCases() []readCase {
	return []readCase{
		{name: "kinds", want: "d/ d/a=1\n l->d/a run:text/x-shellscript note:skip", data: textarOf(
			`{"filename":"d","type":"directory"}`, `{"filename":"d/a"}`, "X1",
			`{"filename":"l","type":"symlink","jsonline":true}`, `{"target":"d/a"}`,
			`{"filename":"run","type":"text/x-shellscript"}`, "Xtrue", `{"filename":"note","type":"skip"}`,
			`{"filename":"d/a.sig","type":"signature/signify"}`, "Xjunk", `{"filename":".","type":"signature/signify"}`, "Xjunk")},
		{name: "strip spares labels", strip: 1, data: textarOf(`{"filename":"d/a"}`, `{"filename":"a","type":"skip"}`), want: "a= a:skip"},
		{name: "BOM", data: append([]byte("\ufeff"), textarOf(`{"filename":"a"}`)...), want: "a="},
		{name: "audience", data: []byte(`{"format":"textar/1","audience":"web"}` + "\n"), warn: "no effect"},
		{name: "unknown feature", data: []byte(`{"format":"textar/1","features":["Zoom"]}` + "\n"), err: `"Zoom"`},
		{name: "malformed", data: textarOf(`{"filename":"a"}`, "no prefix"), err: "line 3"},
	}
}

func TestTextar(t *testing.T) { runCases(t, "application/x-textar", textarCases()) }
func FuzzTextar(f *testing.F) { fuzzFormat(f, "application/x-textar", textarCases()) }
