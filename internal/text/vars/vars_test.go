package vars

import (
	"maps"
	"math/rand/v2"
	"net/netip"
	"path"
	"slices"
	"strings"
	"testing"

	"gopkg.in/yaml.v3"

	"github.com/textaragent/textar-agent/internal/test/testenv"
	"github.com/textaragent/textar-agent/internal/text/yamldoc"
)

func declare(t testing.TB, body string) *Declaration {
	t.Helper()
	return &Parse([]byte("x: "+body), func(p yamldoc.Problem) { t.Fatalf("%s: %s", body, p.Message) })[0]
}

func TestCheck(t *testing.T) {
	// Each text is followed by its standard form, or by nothing if it is refused.
	for body, cases := range map[string]map[string]string{
		"":                              {"a.b_c:d-": "a.b_c:d-", "1.10": "1.10", "": "", "-rf": "", "a..b": "", "a:": "", "a b": "", "Null": "", "no": "", "a\n": ""},
		"{one_of: [server, 'a b', no]}": {"server": "server", "a b": "a b", "no": "no", "Server": "", "": ""},
		"{one_of: [1, 3]}":              {"03": "3", "2": ""},
		"{one_of: [true]}":              {"yes": "true", "false": ""},
		"{one_of: ['::1'], type: ip}":   {"0:0::1": "0::1", "::2": ""},
		"{pattern: '[a-z]{3}[0-9]'}":    {"ams1": "ams1", "ams12": "", "xams1": "", "ams1\n": ""},
		"{pattern: 'a|b'}":              {"b": "b", "ab": ""},
		"{pattern: '(?s).*'}":           {"a": "a", "a/b": "", "a\nb": "", "..": "", "null": "", "": ""},
		"{type: ip}": {
			"192.0.2.1": "192.0.2.1", "2001:DB8::": "2001:db8::0", "::1": "0::1", "::": "0::0",
			"fe80::1%eth0": "", "192.0.2.1/24": "", "192.0.2.01": "", "": "",
		},
		"{type: cidr}":                 {"192.0.2.10/24": "192.0.2.10/24", "::/0": "0::/0", "192.0.2.1": "", "10.0.0.0/8/8": "", "fe80::1%a/64": "", "10.0.0.0/33": ""},
		"{type: hostname}":             {"Web-1.example.org": "web-1.example.org", "-a": "", "a-": "", "a..b": "", "a.": "", "a_b": "", "off": "", strings.Repeat("a", 64): "", strings.Repeat("a.", 127) + "a": ""},
		"{type: bool}":                 {"Yes": "true", "0": "false", "maybe": ""},
		"{type: int}":                  {"+010": "10", "-1": "", "0x10": "", "1.0": "", "9007199254740993": ""},
		"{type: int, min: -2, max: 5}": {"-2": "-2", "5": "5", "-3": "", "6": ""},
	} {
		d := declare(t, body)
		for text, want := range cases {
			if got, err := d.Check(text); got.Text != want || (err == nil) != (want != "") {
				t.Errorf("%s: %q gives %q, %v; want %q", body, text, got.Text, err, want)
			}
		}
	}
}

func TestMistakesInDeclarations(t *testing.T) {
	for text, want := range map[string]string{
		"Role: {}": "is not a name", "1a: {}": "is not a name", "_a: {}": "is not a name", "a-b: {}": "is not a name", "[a]": "mapping", "a: ip": "mapping",
		"a: {}\na: {}": "twice", "a: {oneof: [b]}": "did you mean one_of?", "a: {colour: b}": "use one_of, type", "a: {pattern: }": "has no value",
		"a: {type: float}": "one of ip, cidr", "a: {min: 1}": "only with type: int", "a: {type: int, min: 2, max: 1}": "from 2 to",
		"a: {pattern: '('}": "regular expression", "a: {pattern: 'a)|(b'}": "regular expression",
		"a: {one_of: []}": "is empty", "a: {one_of: b}": "a list", "a: {one_of: ['']}": "1 to 255", "a: {one_of: [null]}": "1 to 255",
		`a: {one_of: ["b\nc"]}`: "one line", "a: {one_of: [b], type: ip}": "does not fit", "a: {one_of: [b], pattern: c}": "does not fit",
		"a: {one_of: [b], default: c}": "one of b", "a: {default: }": "optional: true", "a: {default: b, optional: true}": "keep one",
		strings.Repeat("#", MaxSize+1): "64 KiB",
	} {
		var got []string
		declared := Parse([]byte(text), func(p yamldoc.Problem) { got = append(got, p.Message) })
		if len(got) != 1 || !strings.Contains(got[0], want) || len(declared) > 0 && want != "twice" {
			t.Errorf("%.40q: got %q and %v, want %q", text, got, declared, want)
		}
	}
}

func TestExamplesPass(t *testing.T) {
	for _, body := range []string{
		"", "{type: ip}", "{type: cidr}", "{type: hostname}", "{type: bool}", "{type: int, min: 1024}", "{type: int, min: -9, max: -2}",
		"{pattern: '[a-z]{3}[0-9]'}", `{pattern: '^(eu|us)-\w+\.[^a-z]?\d{2,}$'}`, `{pattern: '10\.0\.\d+\.\d+', type: ip}`,
	} {
		d := declare(t, body)
		if _, err := d.Check(d.Example().Text); err != nil {
			t.Errorf("%s: %q is not %v", body, d.Example().Text, err)
		}
	}
}

func TestAPatternThatNothingCanMatchStillHasAnExample(t *testing.T) {
	if got := declare(t, `{pattern: '\.\.'}`).Example().Text; got != "example" {
		t.Errorf("got %q", got)
	}
}

func TestParsePart(t *testing.T) {
	got, err := ParsePart([]byte("\"Node-Role\": \"server\"\nversion: 1.10\njoin: null\nempty: ''\n"))
	if want := map[string]string{"node_role": "server", "version": "1.10", "empty": ""}; err != nil || !maps.Equal(got, want) {
		t.Errorf("got %q, %v", got, err)
	}
	for text, want := range map[string]string{
		"a: [SECRET]": "line 1: a: is a list", "a: 'SECRET": "not valid YAML", "a b: SECRET": "not a name", "SECRET": "mapping", "a-b: 1\na_b: 2": "line 2",
	} {
		if _, err := ParsePart([]byte(text)); err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "SECRET") {
			t.Errorf("%q: got %v, want %q", text, err, want)
		}
	}
}

func TestKeyOf(t *testing.T) {
	for want, keys := range map[string][]string{"a_k": {"A-K", "a_k", "A_k"}, "A-K": {"a-k", "A-K"}, "": {"a.k", "a_\u212a"}} {
		if got, _ := KeyOf("a_k", keys); got != want {
			t.Errorf("%q: got %q", keys, got)
		}
	}
}

// randomText is close to a value of some type, and rich in what could do harm.
func randomText(rng *rand.Rand) string {
	pieces := strings.Fields(`a Z 0 1 24 . .. : :: - _ / /24 /0 % %eth0 192.0.2.1 2001:db8 ffff null Null ~ true NO on y 0x1f 1e3 + # * & ! | > ' " $ ; , [ { = @ ?`)
	pieces = append(pieces, " ", "\n", "\r", "\t", "\x00", "\u2028", "`")
	var text string
	if rng.IntN(2) == 0 {
		var address [16]byte
		address[rng.IntN(16)], address[rng.IntN(16)] = byte(rng.IntN(2)), byte(rng.IntN(2))
		text = netip.AddrFrom16(address).String() + []string{"", "/64"}[rng.IntN(2)]
	}
	for range rng.IntN(4) {
		text += pieces[rng.IntN(len(pieces))]
	}
	return text
}

// shape lists the keys, the lists and the scalars of a YAML document, with the value as X.
func shape(n *yaml.Node, value string) []string {
	list := []string{"(", strings.Replace(n.Value, value, "X", 1)}
	if n.ShortTag() == "!!null" {
		list = append(list, "null")
	}
	for i, child := range n.Content {
		if n.Kind == yaml.MappingNode && i%2 == 0 {
			list = append(list, child.Value)
		} else {
			list = append(list, shape(child, value)...)
		}
	}
	return append(list, ")")
}

func TestNoValueAddsALineAKeyAWordOrASegment(t *testing.T) {
	const document = "a: X\nb: X c\nlist: [X, {k: X}, \"X\", 'X']\nitems:\n  - X\n  - X y\ntext: |\n  X\n"
	shapeWith := func(value string) []string {
		var root yaml.Node
		if err := yaml.Unmarshal([]byte(strings.ReplaceAll(document, "X", value)), &root); err != nil {
			t.Fatalf("%q: %v", value, err)
		}
		return shape(&root, value)
	}
	rng, want := rand.New(rand.NewPCG(25, 25)), shapeWith("X")
	var passed []string
	for _, body := range []string{"", "{pattern: '(?s).*'}", "{type: ip}", "{type: cidr}", "{type: hostname}", "{type: bool}", "{type: int}", "{type: ip, pattern: '(?s).*'}"} {
		d, seen := declare(t, body), map[string]bool{}
		segments := 2 + strings.Count(d.Example().Text, "/") // The declaration decides that, and no value does.
		for range 3000 {
			v, err := d.Check(randomText(rng))
			if err != nil || seen[v.Text] {
				continue
			}
			seen[v.Text], passed = true, append(passed, v.Text)
			if name := "/" + v.Text + "/a"; path.Clean(name) != name || strings.Count(name, "/") != segments {
				t.Errorf("%s: %q changes a path", body, v.Text)
			}
			var word bool
			isBool := yaml.Unmarshal([]byte(v.Text), &word) == nil && len(v.Text) > 1 // The agent, like cloud-init, reads y as text.
			if !slices.Equal(shapeWith(v.Text), want) || v.Text[0] == '-' || isBool != (d.Type == Bool) {
				t.Errorf("%s: %q changes a document, or is an option", body, v.Text)
			}
		}
		if len(seen) < 2 {
			t.Errorf("%s: only %v passed", body, seen)
		}
	}
	shell := testenv.Command(t, testenv.NeedTool(t, "sh"))
	shell.Stdin, shell.Dir = strings.NewReader(`printf '%s\n' `+strings.Join(passed, " ")), t.TempDir()
	if out, err := shell.Output(); err != nil || string(out) != strings.Join(passed, "\n")+"\n" {
		t.Errorf("the shell does not take each of %d values as one plain word: %v", len(passed), err)
	}
}

func FuzzDeclarations(f *testing.F) {
	f.Add("role: {one_of: [server, agent], default: agent}\njoin: {type: ip}\nsite: {pattern: '[a-z]{3}[0-9]'}\nn: {type: int, max: 9}", "::1")
	f.Fuzz(func(t *testing.T, text, given string) {
		for _, d := range Parse([]byte(text), func(yamldoc.Problem) {}) {
			d.Example()
			v, err := d.Check(given)
			if again, _ := d.Check(v.Text); err == nil && (again != v || v.Text == "" || strings.ContainsFunc(v.Text, yamldoc.IsControl)) {
				t.Errorf("%q gives %q, and then %q", given, v.Text, again.Text)
			}
		}
	})
}

func FuzzPart(f *testing.F) {
	f.Add("role: server\njoin: 192.0.2.1\n")
	f.Fuzz(func(t *testing.T, text string) {
		values, _ := ParsePart([]byte(text))
		for name := range values {
			if !ValidName(name) {
				t.Errorf("the name %q is read", name)
			}
		}
	})
}
