package pack

import (
	"bytes"
	"fmt"
	"io"
	"regexp"
	"strings"
	"sync"

	"github.com/textaragent/textar-agent/internal/format/template"
	"github.com/textaragent/textar-agent/internal/text/savedtext"
	"github.com/textaragent/textar-agent/internal/text/suggest"
	"github.com/textaragent/textar-agent/textar"
)

// Lint finds the entries that the agent would accept, but that will hardly do
// what their author meant: a type that does not suit the content, a script with
// Windows line ends that is installed as a file, or a template that is never
// rendered. Lines are the bundle's.
func Lint(b *textar.Bundle) []textar.Warning {
	var warnings []textar.Warning
	head := make([]byte, 4096)
	for _, e := range b.Entries {
		n, _ := io.ReadFull(e.Open(), head) // an entry cannot fail, only end
		var message string
		switch {
		case e.Type == textar.TypeFile && !strings.Contains(e.Name, "/") && markedType(head[:n]) == typeCloudConfig:
			message = "it looks like a cloud-config, but would only be copied to the machine's /; give it as an input of its own, or give it a type in .textarattributes"
		case e.Type == textar.TypeFile:
			message = lintProgram(e, head[:n])
		case e.Type.IsMIME() && !e.Type.IsSignature():
			message = lintType(e, head[:n])
		}
		if message == "" {
			message = lintTemplate(e, head[:n])
		}
		if message != "" {
			warnings = append(warnings, textar.Warning{Line: e.Line, Name: e.Name, Msg: message})
		}
	}
	return warnings
}

func lintProgram(e *textar.Entry, head []byte) string {
	if !bytes.HasPrefix(savedtext.UTF8(head), []byte("#!")) {
		return ""
	}
	if !bytes.HasPrefix(head, []byte("#!")) {
		return "a byte order mark stands before its #!, so it will not run; save it as UTF-8 without one"
	}
	if content := e.Bytes(); bytes.Contains(content, []byte("\r\n")) && !isBinary(content) {
		return "it starts with #! and has Windows line ends (CRLF), so it will not run properly; save it with LF, as a plain file is packed byte for byte"
	}
	return ""
}

func lintType(e *textar.Entry, head []byte) string {
	if !isKnown(e.Type) {
		if likely := likelyType(e, head); likely != "" {
			return fmt.Sprintf("no built-in handler takes the type %s; did you mean %s?", e.Type.MediaType(), likely)
		}
		return ""
	}
	marked := markedType(head)
	if marked == "" && isScript(e.Type) && unitName(e.Name) != "" {
		marked = typeUnit
	}
	switch {
	case marked == "", isType(e.Type, marked):
	case marked == typeScript && (isScript(e.Type) || isType(e.Type, "application/zip")):
	case marked == typeCloudConfig && isType(e.Type, typeNetwork):
	default:
		return fmt.Sprintf("it has the type %s, but looks like %s; did you mean that?", e.Type.MediaType(), marked)
	}
	return ""
}

// templateTag matches a tag of Jinja's that names a fact or a value. Other tools' tags,
// such as Docker's {{.Name}}, do not match.
var templateTag = sync.OnceValue(func() *regexp.Regexp {
	return regexp.MustCompile(`\{[{%](?:[^{}\n]*[^\w.$}\n])?(?:v1|vars|ds\.meta_data)(?:\.\w|\[)`)
})

func lintTemplate(e *textar.Entry, head []byte) string {
	marked := template.Is(bytes.NewReader(head))
	rendered := isScript(e.Type) || isType(e.Type, typeCloudConfig) || isType(e.Type, typeNetwork)
	isUnit := isType(e.Type, typeUnit)
	switch {
	case rendered && !marked && templateTag().Match(e.Bytes()):
		return "it has a template's tag with a fact or a value, which stays as it is; make its very first line ## template: jinja"
	// A plain file may be a template of cloud-init's own, for /etc/cloud/templates.
	case isUnit && (marked || templateTag().Match(e.Bytes())), e.Type == textar.TypeFile && marked && templateTag().Match(head):
		return "it looks like a template, but a unit or a plain file is never rendered; write it with write_files in a cloud-config that is a template"
	}
	return ""
}

// likelyType returns the built-in type that an unknown one may stand for. It is
// empty if there is none, as the type may be a plugin's.
func likelyType(e *textar.Entry, head []byte) textar.Type {
	given := e.Type.MediaType()
	switch subtype(given) {
	case "gzip", "gtar", "tgz", "compressed-tar", "xz", "zstd", "bzip2":
		return "application/x-tar"
	case "zip-compressed":
		return "application/zip"
	}
	for _, k := range KnownTypes() {
		if suggest.Misspells(subtype(given), subtype(string(k.Type))) {
			return k.Type
		}
	}
	if t, err := detectType(e.Name, head); err == nil {
		return t
	}
	switch subtype(given) {
	case "sh", "shell", "bash", "script":
		return typeScript
	case "yaml", "yml", "cloud-init":
		return typeCloudConfig
	}
	return ""
}

// subtype returns "shellscript" for "text/x-shellscript".
func subtype(mediaType string) string {
	_, name, _ := strings.Cut(mediaType, "/")
	return strings.TrimPrefix(name, "x-")
}
