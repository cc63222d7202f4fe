package policy

import (
	"maps"
	"path"
	"slices"
	"strings"

	"github.com/textaragent/textar-agent/internal/text/platform"
)

// read takes in one file: the main one, or one from policy.d.
func (l *loader) read(file string, data []byte) {
	d := &document{loader: l, file: file, dropIn: file != l.mainFile}
	top, ok := d.parse(data)
	if !ok {
		l.keysUnsure = true
		return
	}
	known := fields{"version": readVersion, "keys": readKeys, "decrypt": readDecrypt}
	for name, section := range l.sections() {
		if d.dropIn {
			section = section.only("plugins")
		}
		known[name] = func(v value) { v.mapping(section) }
	}
	if d.dropIn {
		known = known.only("version", "keys", "handlers")
	}
	present, ok := top.mapping(known)
	if !ok {
		l.keysUnsure = true // the unknown key may be a misspelt "keys"
	}
	if !d.dropIn && !present["version"] && (ok || top.node.IsMap()) {
		l.report(place{d.file, 1}, `version is missing; start the file with "version: 1"`)
	}
}

// only forbids all fields but the named ones, as policy.d does.
func (f fields) only(allowed ...string) fields {
	f = maps.Clone(f)
	for name := range f {
		if !slices.Contains(allowed, name) {
			f[name] = func(v value) {
				v.fail("a file in %s may add keys and handlers.plugins, nothing else; move this to the main policy file", dropInDir)
			}
		}
	}
	return f
}

// sections returns the top-level keys that hold mappings.
func (l *loader) sections() map[string]fields {
	p := l.policy
	return map[string]fields{
		"signatures": {
			"require": func(v value) {
				p.Signatures.Require = Require(v.choice(string(RequireBundle), string(RequireEntries), string(RequireNone)))
				l.keysUnsure = l.keysUnsure || p.Signatures.Require == ""
			},
			"threshold": func(v value) { p.Signatures.Threshold, l.thresholdAt = v.positive(), v.place() },
			"audience":  func(v value) { p.Signatures.Audience = v.label() },

			"not_before": func(v value) { p.Signatures.NotBefore = v.timeOrNone() },
			"revoked":    func(v value) { p.Revoked = v.digests() },
			"rotation":   func(v value) { p.Signatures.Rotation, l.rotationAt = v.boolean(), v.place() },
		},
		"entries": {
			"skip":      func(v value) { p.Entries.RejectSkip = v.choice("allow", "reject") == "reject" },
			"unhandled": func(v value) { p.Entries.RejectUnhandled = v.choice("warn", "reject") == "reject" },
		},
		"files": {
			"allow":            func(v value) { p.Files.Allow = v.globs() },
			"deny":             func(v value) { p.Files.Deny = v.globs() },
			"setuid":           func(v value) { p.Files.Setuid = v.boolean() },
			"xattr_namespaces": func(v value) { p.Files.XattrNamespaces = readNamespaces(v) },
			"protect_agent":    func(v value) { p.Files.ProtectAgent = v.boolean() },
		},
		"handlers": {
			"allow":        func(v value) { p.Handlers.Allow = v.mediaTypes() },
			"timeout":      func(v value) { p.Handlers.Timeout = v.duration() },
			"on_error":     func(v value) { p.Handlers.ContinueOnError = v.choice("stop", "continue") == "continue" },
			"default_user": func(v value) { p.Handlers.DefaultUser = v.label() },
			"plugins":      func(v value) { v.list(readPlugin) },
		},
		"boot": {
			"sources":   func(v value) { p.Boot.Sources = readSources(v) },
			"timeout":   func(v value) { p.Boot.Timeout = v.duration() },
			"updates":   func(v value) { p.Boot.ApplyUpdates = v.choice("ignore", "apply") == "apply" },
			"grow_root": func(v value) { p.Boot.GrowRoot = v.boolean() },
			"host_keys": func(v value) {
				p.Boot.HostKeys, l.hostKeysAt = HostKeys(v.ordinal("missing", "fresh", "keep")), v.place()
			},
			"retry_failed": func(v value) { p.Boot.NoRetry = !v.boolean() },
		},
		"updates": {
			"sources":    func(v value) { p.Updates.Sources = readSources(v) },
			"prune":      func(v value) { p.Updates.Prune = v.boolean() },
			"on_failure": func(v value) { p.Updates.Revert = v.choice("stay", "revert") == "revert" },
		},
		"platform": {
			"network":  func(v value) { p.Platform.Network = Network(v.ordinal("image", "dhcp", "platform")) },
			"hostname": func(v value) { p.Platform.Hostname = v.boolean() },
			"ntp":      func(v value) { p.Platform.NTP = NTP(v.ordinal("image", "dhcp", "none")) },
			"ssh_keys": func(v value) { p.Platform.SSHKeys = v.boolean() },
			"facts":    func(v value) { p.Platform.Facts = v.boolean() },
		},
		"limits": {
			"bundle_size": func(v value) { p.Limits.BundleSize = v.size() },
			"entries":     func(v value) { p.Limits.Entries = v.positive() },
		},
	}
}

// homeOf names the sections that have such a key, for one wrongly indented.
func (l *loader) homeOf(key string) string {
	var homes []string
	for name, section := range l.sections() {
		if section[key] != nil {
			homes = append(homes, name)
		}
	}
	slices.Sort(homes)
	return strings.Join(homes, " or ")
}

func readVersion(v value) {
	if n, ok := v.integer(); !ok || n != 1 {
		v.fail("this agent reads version 1 only; write 1, without quotes, or upgrade the agent")
	}
}

func readNamespaces(v value) []string {
	namespaces := []string{}
	v.list(func(item value) {
		namespaces = append(namespaces, item.choice("user", "trusted", "security", "system"))
	})
	return namespaces
}

func readPlugin(item value) {
	var plugin Plugin
	present, ok := item.mapping(fields{
		"types": func(v value) { plugin.Types = readPluginTypes(v) },
		"exec":  func(v value) { plugin.Exec = readCommand(v) },
		"check": func(v value) { plugin.Check = readCommand(v) },
	})
	if ok && (!present["types"] || !present["exec"]) {
		item.fail("a plugin needs both types and exec; add what is missing")
	}
	item.policy.Handlers.Plugins = append(item.policy.Handlers.Plugins, plugin)
}

func readPluginTypes(v value) []string {
	if v.isEmptyList() {
		v.fail("the list is empty; name the types that the plugin handles")
	}
	types := v.mediaTypes()
	for _, t := range types {
		if strings.HasPrefix(t, "signature/") {
			v.fail("%q is never given to a handler; remove it", t)
		} else if first, taken := v.pluginTypes[t]; taken {
			v.fail("%q has a plugin already, at %s; keep one", t, first)
		} else {
			v.pluginTypes[t] = v.place()
		}
	}
	return types
}

func (v value) isEmptyList() bool {
	return v.isNull() || v.node.IsList() && len(v.node.List()) == 0
}

func readCommand(v value) []string {
	if !v.node.IsList() || v.isEmptyList() {
		v.fail("expected the program and its arguments as a list, since no shell is used; write it as [/usr/bin/thing, load]")
		return nil
	}
	var command []string
	v.list(func(item value) {
		word, ok := item.text()
		if item.isNull() {
			item.fail(`YAML reads this word as null; put it in quotes`)
		} else if ok && command == nil && !path.IsAbs(word) {
			item.fail("the program %q is not an absolute path, and no PATH is searched; give its full path", word)
		}
		command = append(command, word)
	})
	return command
}

// endpointSources names the sources that have an endpoint.
func endpointSources() (names []string) {
	for _, p := range platform.All() {
		if !p.Local {
			names = append(names, p.Name)
		}
	}
	return names
}

func sourceNames() []string {
	names := []string{"auto", "credential", "cmdline", "file", "fw_cfg"}
	for _, p := range platform.All() {
		names = append(names, p.Name)
	}
	return names
}

func readSources(v value) (sources []Source) {
	if v.isEmptyList() {
		v.fail("the list is empty, so no bundle would be found; name a source, or auto")
	}
	v.list(func(item value) { sources = append(sources, readSource(item)) })
	return sources
}

func readSource(item value) (s Source) {
	if !item.node.IsMap() && !item.node.IsList() {
		if strings.Contains(item.node.Raw(), "/") {
			item.fail("a path or URL is not a source's name; write {file: PATH} or {url: URL}")
			return s
		}
		return Source{Name: item.choice(sourceNames()...)}
	}
	present, ok := item.mapping(fields{
		"name":     func(v value) { s.Name = v.choice(sourceNames()...) },
		"url":      func(v value) { s.URL = v.webAddress() },
		"endpoint": func(v value) { s.Endpoint = v.webAddress() },
		"file": func(v value) {
			if s.File = v.word(); s.File != "" && !path.IsAbs(s.File) {
				v.fail("%q is not an absolute path; give the full one", s.File)
			}
		},
	})
	hasEndpoint := present["endpoint"]
	delete(present, "endpoint")
	switch {
	case !ok:
	case len(present) != 1:
		item.fail("a source has exactly one of name, file and url; make each an item of its own")
	case hasEndpoint && (!present["name"] || s.Name != "" && !slices.Contains(endpointSources(), s.Name)):
		item.fail("only %s have an endpoint; remove it", strings.Join(endpointSources(), ", "))
	}
	return s
}
