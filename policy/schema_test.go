package policy

import (
	"encoding/json"
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/santhosh-tekuri/jsonschema/v6"
	"gopkg.in/yaml.v3"
)

const schemaPath = "../docs/policy.schema.json"

// sample is a policy, and part of the error it gives.
type sample struct{ text, want string }

func goodPolicies() []sample {
	return []sample{
		{text: minimal},
		{text: complete},
		{text: minimal + "decrypt: [{credential: textar.key}, {command: [/bin/get, -k, 1]}, {file: a}]"},
		{text: "version: 1\nsignatures: {require: none}"},
		{text: minimal + "signatures: {not_before: none}"},
		{text: minimal + "signatures: {not_before: '2026-12-01T10:00:00+02:00', rotation: true, revoked: [" + strings.Repeat("aB", 32) + "]}"},
		{text: "version: 1\nkeys: [{key: " + keyA + ", expires: '2027-06-01'}]"},
		{text: "---\n" + minimal + "---\n"},
		{text: minimal + "signatures:\nentries:\nfiles:\nhandlers:\ndecrypt:\nboot:\nlimits:\n"},
		{text: minimal + "files: {allow: [], deny: , xattr_namespaces: }\nsignatures: {audience: 2027}"},
		{text: minimal + `files: {deny: ["etc/{a,b}/[x-z]?", "**/*.key", ".ssh", "a/..b"]}`},
		{text: minimal + "boot: {sources: [auto, file, {name: nocloud, endpoint: 'https://[::1]/s'}], timeout: 1.5m}"},
		{text: "version: 1\nkeys: [{name: a, key: " + keyA + "}, {name: a, key: " + keyA + ", types: [a/b]}]"},
	}
}

// badPolicies are those that the schema refuses too.
func badPolicies() []sample {
	key := func(more string) string { return "version: 1\nkeys: [{key: " + keyA + ", " + more + "}]" }
	plugin := func(item string) string { return minimal + "handlers: {plugins: [" + item + "]}" }
	source := func(item string) string { return minimal + "boot: {sources: [" + item + "]}" }
	return []sample{
		{"", ":1: version is missing"},
		{"[1]", ":1: expected keys with values"},
		{"version: 2", ":1: version: this agent reads version 1 only"},
		{"version: '1'", "without quotes"},
		{minimal + "signature: {}", `:3: unknown key "signature"; did you mean signatures?`},
		{minimal + "Files: {}", "did you mean files?"},
		{minimal + "threshold: 2", "it belongs under signatures"},
		{minimal + "zzzzzz: 2", "the keys here are boot, decrypt, entries"},
		{minimal + `"\e[2J": 1`, `unknown key "\x1b[2J"`},
		{minimal + "signatures:\n  treshold: 2", `:4: signatures: unknown key "treshold"; did you mean threshold?`},
		{minimal + "signatures: none", "signatures: expected keys with values"},
		{minimal + "signatures: {require: entry}", "use one of bundle, entries, none"},
		{minimal + "signatures: {require: None}", "did you mean none?"},
		{minimal + "signatures: {require: }", "signatures.require: the value is missing"},
		{minimal + "signatures: {threshold: 0}", "signatures.threshold: expected a whole number"},
		{minimal + "signatures: {threshold: -1}", "whole number"},
		{minimal + "signatures: {threshold: 1.5}", "whole number"},
		{minimal + "signatures: {threshold: }", "whole number"},
		{minimal + "signatures: {audience: [a]}", "expected one value"},
		{minimal + `signatures: {audience: "a\n"}`, "line break"},
		{minimal + "signatures: {not_before: yesterday}", "signatures.not_before: expected a date"},
		{minimal + "signatures: {not_before: }", "expected a date"},
		{minimal + "signatures: {revoked: [abcd]}", "signatures.revoked: expected a SHA-256"},
		{minimal + "signatures: {revoked: [" + strings.Repeat("ab", 32) + "z]}", "expected a SHA-256"},
		{minimal + "signatures: {rotation: yes}", "true or false"},
		{key("expires: none"), "keys.expires: expected a date"},
		{minimal + "entries: {skip: rejekt}", "did you mean reject?"},
		{minimal + "files: {setuid: no}", "files.setuid: expected true or false"},
		{minimal + "files: {protect_agent: }", "true or false"},
		{minimal + "files: {deny: etc}", "files.deny: expected a list"},
		{minimal + "files:\n  deny:\n    - a\n    - /etc/shadow", `:6: files.deny: "/etc/shadow" is absolute, but globs start at the root already; write "etc/shadow"`},
		{minimal + "files: {deny: [etc/]}", `write "etc/**"`},
		{minimal + "files: {deny: [./etc]}", "matches nothing"},
		{minimal + "files: {deny: [a/../b]}", "matches nothing"},
		{minimal + "files: {deny: [/]}", "matches nothing"},
		{minimal + "files: {deny: ['']}", "missing"},
		{minimal + "files: {allow: ['!etc']}", "cannot be negated"},
		{minimal + "files: {xattr_namespaces: [user.]}", "did you mean user?"},
		{minimal + "handlers: {allow: ['*']}", "not a media type"},
		{minimal + "handlers: {allow: ['text/x-*']}", "not a media type"},
		{minimal + "handlers: {allow: ['a/b; c=d']}", "has parameters"},
		{minimal + "handlers: {timeout: 5 minutes}", "handlers.timeout: expected a time"},
		{minimal + "handlers: {timeout: 0}", "above zero"},
		{minimal + "handlers: {timeout: 0s}", "above zero"},
		{minimal + "handlers: {timeout: -1m}", "above zero"},
		{minimal + "platform: {network: true}", "platform.network: unknown value \"true\"; use one of image, dhcp, platform"},
		{minimal + "platform: {hostname: web1}", "platform.hostname: expected true or false"},
		{minimal + "platform: {grow_root: true}", "it belongs under boot"},
		{minimal + "boot: {host_keys: Fresh}", "did you mean fresh?"},
		{minimal + "limits: {bundle_size: 256M}", "limits.bundle_size: expected a size"},
		{minimal + "limits: {bundle_size: 0MiB}", "above zero"},
		{minimal + "limits: {bundle_size: MiB}", "expected a size"},
		{minimal + "limits: {entries: 99999999999}", "whole number"},
		{minimal + "decrypt: [host.key]", "decrypt: expected keys with values; the keys here are command, credential, file"},
		{minimal + "decrypt: [{}]", "give a file"},
		{minimal + "decrypt: [{file: a, credential: b}]", "each as an item of its own"},
		{minimal + "decrypt: [{credential: ../SECRET}]", "decrypt.credential: expected a credential's name"},
		{minimal + "decrypt: [{credential: AGE-SECRET-KEY-1" + strings.Repeat("Q", 58) + "}]", "expected a credential's name"},
		{minimal + "decrypt: [{credential: }]", "the value is missing"},
		{minimal + "decrypt: [{command: [aws, kms]}]", "not an absolute path"},
		{minimal + "decrypt: [{command: /bin/cat key}]", "as a list"},
		{"version: 1\nkeys: [{name: a}]", "give exactly one"},
		{"version: 1\nkeys: [ops.pub]", "expected keys with values"},
		{key("file: keys/ops.pub"), "give exactly one"},
		{key("path: [a]"), "did you mean paths?"},
		{key("paths: a"), "keys.paths: expected a list"},
		{key("types: [script]"), "not a media type"},
		{key("name: 'a,b'"), "comma"},
		{plugin("{types: [a/b]}"), "needs both"},
		{plugin("{types: [], exec: [/a]}"), "the list is empty"},
		{plugin("{types: [signature/signify], exec: [/a]}"), "never given to a handler"},
		{plugin("{types: [a/b], exec: [thing]}"), `handlers.plugins.exec: the program "thing" is not an absolute path`},
		{plugin("{types: [a/b], exec: [/a], check: [./a]}"), "not an absolute path"},
		{plugin("{types: [a/b], exec: /a load}"), "as a list"},
		{plugin("{types: [a/b], exec: []}"), "as a list"},
		{plugin("{types: [a/b], exec: [/a, ~]}"), "as null"},
		{source(""), "the list is empty"},
		{source("no-cloud"), "did you mean nocloud?"},
		{source("aws"), "use one of auto, "},
		{source("'https://u:SECRET@example.com/'"), "{url: URL}"},
		{source("{url: 'ftp://u:SECRET@example.com/'}"), "http:// or https://"},
		{source("{file: b.textar}"), "not an absolute path"},
		{source("{name: ec2, file: /b}"), "exactly one of"},
		{source("{endpoint: 'http://a'}"), "exactly one of"},
		{source("{name: auto, endpoint: 'http://a'}"), "have an endpoint"},
		{source("{file: /b, endpoint: 'http://a'}"), "have an endpoint"},
	}
}

// beyondSchema are bad in ways that a JSON Schema cannot see.
func beyondSchema() []sample {
	bomb := "a0: &a0 [x]\n"
	for i := range 12 {
		bomb += fmt.Sprintf("a%d: &a%[1]d [%s]\n", i+1, strings.Repeat(fmt.Sprintf("*a%d,", i), 10))
	}
	secret := "RWRCS" + strings.Repeat("SECRET", 22) + "AA="
	return []sample{
		{"version: 1", ":1: keys: no key is listed"},
		{"version: 1\nkeys: [{key: " + keyA + "}, {key: " + keyA + "}]\nsignatures: {threshold: 2}", ":3: signatures.threshold: 2 keys must sign, but the number of distinct keys is 1"},
		{"version: 1\nkeys:\n- {name: a, key: " + keyA + "}\n- {name: a, key: " + keyB + "}", `:4: keys: another key is named "a"`},
		{"version: 1\nkeys: [{file: gone.pub}]", `gone.pub" cannot be read`},
		{"version: 1\nkeys: [{file: policy.yaml}]", "not a public key"},
		{"version: 1\nkeys: [{key: ops.pub}]", "write file in place of key"},
		{"version: 1\nkeys: [{key: " + secret + "}]", ":2: keys.key: this is a secret key"},
		{"version: 1\nkeys: [{file: " + secret + "}]", "write key in place of file"},
		{"version: 1\nkeys:\n- key: >\n    untrusted comment: x\n    " + keyA, `write "key: |"`},
		{minimal + "files: {deny: [a]}\nfiles: {}", ":4: files: is given twice, here and on line 3"},
		{minimal + "files:\n  deny: [a]\n  'deny': []", ":5: files.deny: is given twice"},
		{minimal + "---\nfiles: {deny: [a]}", ":3: a second YAML document"},
		{minimal + "files: {<<: {setuid: true}}", "merge keys"},
		{minimal + "files:\n  deny:\n    - !etc/a", ":5: YAML tags"},
		{minimal + "files:\n  allow: [**]", `:4: not valid YAML: did not find expected alphabetic or numeric character; put quotes around a value that starts with *`},
		{minimal + "files:\n\tsetuid: true", ":4: not valid YAML: this line is indented with a tab; indent with spaces"},
		{minimal + "# caf\xe9 au lait\n", ":3: is not UTF-8; save it as UTF-8"},
		{"version:\u00a01\nkeys: []", ":1: not valid YAML: mapping values are not allowed in this context; replace the no-break spaces"},
		{minimal + "files:\n\u00a0\u00a0setuid: true", "replace the no-break spaces"},
		{minimal + "files:\n  allow: [*SECRET]", ":4: not valid YAML: an alias names no anchor"},
		{minimal + "files: {deny: ['a[']}", "not a valid glob"},
		{minimal + "files: {deny: ['etc/**.key']}", "does not cross directories"},
		{minimal + "decrypt: [{file: /etc/ssh/ssh_host_ed25519_key}]\nboot: {host_keys: fresh}", ":4: boot.host_keys: fresh replaces the host key"},
		{minimal + "signatures: {require: none, rotation: true}", ":3: signatures.rotation: keys mean nothing"},
		{minimal + "signatures: {not_before: 2026-02-30}", "expected a date"},
		{minimal + "signatures: {not_before: 0001-01-01}", "expected a date"},
		{minimal + "limits: {entries: 010}", "whole number"},
		{minimal + "limits: {bundle_size: 99999999999GiB}", "expected a size"},
		{minimal + "files: &a {deny: [*a]}", "inside its own anchor"},
		{minimal + bomb, "aliases expand to over"},
		{minimal + strings.Repeat("#\n", 1<<19), "larger than 1 MiB"},
	}
}

func TestDecoderAndSchemaAgree(t *testing.T) {
	schema, err := jsonschema.NewCompiler().Compile(schemaPath)
	must(t, err)
	path := policyIn(t, map[string]string{"keys/ops.pub": keyA})
	for _, c := range append(goodPolicies(), badPolicies()...) {
		_, err := Parse(path, []byte(c.text))
		wantError(t, err, c.want)
		if err != nil && strings.Contains(err.Error(), "SECRET") {
			t.Errorf("a secret is quoted: %v", err)
		}
		var instance any
		must(t, yaml.Unmarshal([]byte(c.text), &instance))
		if err := schema.Validate(instance); (err == nil) != (c.want == "") {
			t.Errorf("the schema says %v of:\n%s", err, c.text)
		}
	}
}

func TestProblemsBeyondTheSchema(t *testing.T) {
	path := policyIn(t, map[string]string{"policy.yaml": minimal})
	for _, c := range beyondSchema() {
		_, err := Parse(path, []byte(c.text))
		wantError(t, err, c.want)
		if err != nil && (strings.Contains(err.Error(), "SECRET") || strings.Contains(err.Error(), "\n")) {
			t.Errorf("want one problem that quotes no secret, got: %v", err)
		}
	}
}

// The decoder lists the keys or values it knows when it meets a strange one.
func TestSchemaHasTheDecodersKeysAndValues(t *testing.T) {
	type node struct {
		Properties, Definitions map[string]json.RawMessage
		Items                   json.RawMessage
		AnyOf                   []json.RawMessage
		Enum                    []string
	}
	compared := 0
	compare := func(text, lead string, want []string) {
		_, err := Parse("policy.yaml", []byte(text))
		_, rest, _ := strings.Cut(fmt.Sprint(err), lead)
		rest, _, _ = strings.Cut(rest, "\n")
		if got := strings.Split(rest, ", "); !slices.Equal(got, want) {
			t.Errorf("in %s the decoder knows %q, and the schema %q", text, got, want)
		}
		compared++
	}
	const strange = "zzzzzzzzzz"
	var walk func(raw json.RawMessage, format string)
	walk = func(raw json.RawMessage, format string) {
		var n node
		must(t, json.Unmarshal(raw, &n))
		if n.Properties != nil {
			compare(fmt.Sprintf(format, "{"+strange+": 1}"), "the keys here are ", slices.Sorted(maps.Keys(n.Properties)))
		}
		if n.Enum != nil {
			compare(fmt.Sprintf(format, strange), "use one of ", n.Enum)
		}
		for name, child := range n.Properties {
			walk(child, fmt.Sprintf(format, "{"+name+": %s}"))
		}
		if n.Items != nil {
			walk(n.Items, fmt.Sprintf(format, "[%s]"))
		}
		for _, child := range n.AnyOf {
			walk(child, format)
		}
		if source := n.Definitions["source"]; source != nil {
			walk(source, "boot: {sources: [%s]}")
		}
	}
	schema, err := os.ReadFile(schemaPath)
	must(t, err)
	walk(schema, "%s")
	if compared < 18 {
		t.Errorf("only %d places were compared", compared)
	}
}
