package pack

import (
	"bytes"
	"errors"
	"fmt"
	"path"
	"slices"
	"strings"

	"github.com/textaragent/textar-agent/internal/format/archive"
	"github.com/textaragent/textar-agent/internal/text/savedtext"
	"github.com/textaragent/textar-agent/internal/text/vars"
	"github.com/textaragent/textar-agent/policy"
	"github.com/textaragent/textar-agent/textar"
)

const (
	typeCloudConfig textar.Type = "text/cloud-config"
	typeScript      textar.Type = "text/x-shellscript"
	typeBoothook    textar.Type = "text/cloud-boothook"
	typeNetwork     textar.Type = "text/x-network-config"
	typeUnit        textar.Type = "application/x-systemd-unit"
	typeMetastore   textar.Type = "text/x-metastore"
	typeKeys        textar.Type = policy.RotationType
	typeVars        textar.Type = vars.EntryType
)

// A KnownType is a MIME type that a built-in handler takes.
type KnownType struct {
	Type textar.Type
	// What says in a few words what such an entry is.
	What string
	// ToldBy says how an input of the type is recognised. It is empty for a
	// type that has to be named.
	ToldBy string
}

// KnownTypes lists the types of the built-in handlers, the most common first.
func KnownTypes() []KnownType {
	types := []KnownType{
		{typeCloudConfig, "a cloud-config", "first line #cloud-config"},
		{typeScript, "a script, run once for each instance", "first line #!, or the name *.sh"},
		{typeBoothook, "a script, run early at every boot", "first line #cloud-boothook"},
		{typeUnit, "a systemd unit or drop-in", "the name: web.service, ssh.service.d/*.conf"},
		{typeNetwork, "a network-config", "the name network-config*, or its keys"},
		{typeVars, "what the machine's values may be", "first line #textar-vars, or the name vars.yaml"},
		{typeMetastore, "modes and owners that metastore saved", "its first bytes"},
		{typeKeys, "new keys for the machine", "first line #textar-keys"},
		{typeScript + "-per-instance", "a script, run once for each instance", ""},
		{typeScript + "-per-boot", "a script, run at every boot", ""},
		{typeScript + "-per-once", "a script, run only once", ""},
	}
	for _, mediaType := range archive.MediaTypes() {
		types = append(types, KnownType{textar.Type(mediaType), "an archive, unpacked on the machine", ""})
	}
	return types
}

func isKnown(t textar.Type) bool {
	return slices.ContainsFunc(KnownTypes(), func(k KnownType) bool { return string(k.Type) == t.MediaType() })
}

func isType(t, want textar.Type) bool { return t.MediaType() == string(want) }

func isScript(t textar.Type) bool {
	return strings.HasPrefix(t.MediaType(), string(typeScript)) || isType(t, typeBoothook)
}

// ErrUnknownType is wrapped by the error for an input whose type cannot be told.
var ErrUnknownType = errors.New("cannot tell its type")

// unknownType lists the choices, one to a line.
func unknownType() error {
	var choices strings.Builder
	for _, k := range KnownTypes() {
		if k.ToldBy != "" {
			fmt.Fprintf(&choices, "\n  %-27s %s", k.Type, k.ToldBy)
		}
	}
	return fmt.Errorf("%w: it is not an archive in a known format, a MIME message, or one of these:%s\n"+
		"name its type with --entry TYPE=FILE; to install it as a plain file, put it in a directory and give that", ErrUnknownType, &choices)
}

// detectType tells a file's type from its content, or else from its name, in
// which "/" is the separator.
func detectType(name string, content []byte) (textar.Type, error) {
	if len(bytes.TrimSpace(savedtext.UTF8(content))) == 0 && unitName(name) == "" {
		return "", errors.New("it is empty")
	}
	if bytes.HasPrefix(content, []byte("#\x00")) || bytes.HasPrefix(content, []byte("\x00#\x00")) {
		return "", errors.New("it looks like UTF-16 with no byte order mark; save it as UTF-8")
	}
	base := strings.ToLower(path.Base(name))
	marked := markedType(content)
	switch {
	// Many a network-config has been given cloud-config's first line.
	case strings.HasPrefix(base, "network-config") && (marked == "" || marked == typeCloudConfig) && isYAMLName(base):
		return typeNetwork, nil
	case marked != "":
		return marked, nil
	case unitName(name) != "":
		return typeUnit, nil
	case path.Ext(base) == ".sh":
		return typeScript, nil
	}
	marker, _, _ := strings.Cut(strings.ToLower(firstLine(content)), " ")
	for _, form := range cloudInitOnly() {
		if marker == form.marker {
			return "", errors.New(form.refusal)
		}
	}
	switch {
	case slices.Contains([]string{"vars.yaml", "vars.yml"}, base):
		return typeVars, nil
	case isNetworkConfig(content):
		return typeNetwork, nil
	case isYAMLName(base) && path.Ext(base) != "" && hasAny(base, "cloud-config", "cloud-init", "user-data", "userdata"):
		return typeCloudConfig, nil
	}
	return "", unknownType()
}

// IsDeclarations reports whether a file would be packed as the declarations of values.
func IsDeclarations(name string, content []byte) bool {
	t, _ := detectType(absolute(name), content)
	return t == typeVars
}

// markedType returns the type that the content's first line announces, if any.
func markedType(content []byte) textar.Type {
	line := firstLine(content)
	marker, _, _ := strings.Cut(strings.ToLower(line), " ")
	switch {
	case marker == "#cloud-config":
		return typeCloudConfig
	case marker == "#cloud-boothook":
		return typeBoothook
	case marker == "#textar-keys":
		return typeKeys
	case marker == "#textar-vars":
		return typeVars
	case strings.HasPrefix(line, "#!"):
		return typeScript
	case strings.HasPrefix(line, "MeTaSt00r3"):
		return typeMetastore
	}
	return ""
}

// firstLine returns the first line that is not blank. In a template, that is
// the first after the header which holds more than a statement or a comment.
func firstLine(content []byte) string {
	const enough = 16 << 10
	template := false
	for line := range strings.Lines(string(plainText(content[:min(len(content), enough)]))) {
		line = strings.Join(strings.Fields(line), " ")
		switch {
		case line == "", line == "---": // YAML linters ask for this line at the top
		case !template && strings.EqualFold(strings.ReplaceAll(line, " ", ""), "##template:jinja"):
			template = true
		case template && (strings.HasPrefix(line, "{%") || strings.HasPrefix(line, "{#")):
		default:
			return line
		}
	}
	return ""
}

// An unsupportedForm is a kind of user-data that only cloud-init reads.
type unsupportedForm struct{ marker, mediaType, refusal string }

func cloudInitOnly() []unsupportedForm {
	const include = "an #include names content that the signature would not cover; download those files, and pack them"
	return []unsupportedForm{
		{"#include", "text/x-include-url", include},
		{"#include-once", "text/x-include-once-url", include},
		{"#cloud-config-archive", "text/cloud-config-archive", "a #cloud-config-archive is not read; save each of its items as a file, and pack those"},
		{"#cloud-config-jsonp", "text/cloud-config-jsonp", "a #cloud-config-jsonp patch is not read; make its changes in the cloud-config itself"},
		{"#part-handler", "text/part-handler", "a #part-handler runs only inside cloud-init; make it a script, or a plugin in the policy"},
	}
}

func isYAMLName(base string) bool {
	return slices.Contains([]string{"", ".yaml", ".yml", ".cfg", ".txt", ".j2", ".jinja"}, path.Ext(base))
}

func hasAny(s string, words ...string) bool {
	return slices.ContainsFunc(words, func(word string) bool { return strings.Contains(s, word) })
}

// isNetworkConfig goes by the keys at the left margin. It does not parse the
// YAML, so that a template or a file with a mistake is still recognised.
func isNetworkConfig(content []byte) bool {
	const most = 1 << 20
	if len(content) > most {
		return false
	}
	var keys []string
	for line := range strings.Lines(string(plainText(content))) {
		if key, _, ok := strings.Cut(line, ":"); ok && key != "" && !strings.ContainsAny(key[:1], " \t#-{") {
			keys = append(keys, strings.Trim(key, `"' `))
		}
	}
	if slices.Equal(keys, []string{"network"}) {
		return true
	}
	own := []string{"version", "config", "renderer", "ethernets", "bonds", "bridges", "vlans", "wifis", "tunnels", "vrfs"}
	return len(keys) > 1 && slices.Contains(keys, "version") &&
		!slices.ContainsFunc(keys, func(key string) bool { return !slices.Contains(own, key) })
}

// unitName returns what systemd would call the unit or drop-in at a path:
// "web.service", or "ssh.service.d/limits.conf". It is empty for any other file.
func unitName(name string) string {
	isKind := func(name string) bool {
		kinds := []string{"service", "socket", "timer", "path", "mount", "automount", "swap", "slice", "target", "device"}
		return slices.Contains(kinds, name[strings.LastIndexByte(name, '.')+1:])
	}
	base, dir := path.Base(name), path.Base(path.Dir(name))
	if unit, ok := strings.CutSuffix(dir, ".d"); ok && isKind(unit) && path.Ext(base) == ".conf" {
		return dir + "/" + base
	}
	if strings.Index(base, ".") > 0 && isKind(base) {
		return base
	}
	return ""
}

// entryName is what an entry is called after its file: the base name, except
// that a drop-in keeps its directory.
func entryName(t textar.Type, file string) string {
	if name := unitName(file); name != "" && isType(t, typeUnit) {
		return name
	}
	return path.Base(file)
}
