package template

import (
	"math/rand/v2"
	"path"
	"reflect"
	"slices"
	"strings"
	"testing"

	"gopkg.in/yaml.v3"

	"github.com/textaragent/textar-agent/internal/test/testenv"
	"github.com/textaragent/textar-agent/internal/text/facts"
)

const header = "## template: jinja\n"

func render(body string, values map[string]string) (*Rendered, *Error) {
	t, err := Parse([]byte(header + body))
	if err != nil {
		return nil, err
	}
	return t.Render(Input{Facts: values})
}

// examples are rendered with every fact but the public address.
var examples = map[string]string{
	"a {{ v1.region }} {{region}}\n":                                                                                                              "a eu-west-1 eu-west-1\n",
	"{{ ds.meta_data.local_hostname }} {{ ds['meta_data']['local-ipv4'] }}":                                                                       "web-1.example.org 192.0.2.10",
	"{{ ds.meta_data.placement.availability_zone[-1] }}":                                                                                          "a",
	"{{ v1.local_hostname | upper | replace('-', '_') }}":                                                                                         "WEB_1",
	"{{ v1.hostname.split('.', 1)[1] }} {{ v1.instance_id[2:6] }}":                                                                                "example.org 0123",
	"{{ '-'.join(v1.local_ipv4.split('.')[2:]) }}":                                                                                                "2-10",
	"{{ (v1.local_ipv4.split('.') | last | int + 1) * 2 % 7 }}":                                                                                   "1",
	"{{ v1.public_ipv4 | default('none') }} {{ public_ipv4 is not defined }}":                                                                     "none True",
	"{{ {'aws': '/a b', 'gce': '}}'}[v1.cloud_name] }}{{ '-' ~ distro if false }}":                                                                "/a b",
	"{{ {'aws': '-v', 'gce': ''}[v1.cloud_name] }}{{ public_ipv4 | default('') }}":                                                                "-v",
	"{{ region.startswith(('us', 'eu')) }} {{ region.endswith('2') }} {{ region[2] == '-' }}":                                                     "True False True",
	"{{ 'abc' | int(5) }} {{ '22.04' | int }} {{ '22.04' | float > 22 }} {{ distro_version > '9' }}":                                              "5 22 True False",
	"{{ -7 // 2 }} {{ -7 % 3 }} {{ 1 + 2 * 3 }}":                                                                                                  "-4 2 7",
	"{% set x = 1 %}{% for i in [1, 2] %}{% set x = x + i %}{{ x }}{% endfor %}{{ x }}":                                                           "231",
	"{{ ('-' ~ region) | upper }}{{ [] | join(',') }} {{ {'a': {'b': 2}}.a.b }} {{ 'é'[-9:99999999999] }}":                                        "-EU-WEST-1 2 é",
	"{{ {'aws': ''}.get(cloud_name, 'x') }}{{ [1, 'a', none] }} {{ region | tojson }} {{ not 1 == 2 and 'w' in region }}":                         "[1, 'a', None] \"eu-west-1\" True",
	"{{ 'aB' | capitalize }} {{ ' a ' | trim }} {{ 'é1' | length }} {{ '' | d('x', true) }} {{ 'xax'.lstrip('x') }}":                              "Ab a 2 x ax",
	"{{ {'a': [true, none], 'b': 1.5} | tojson }} {{ {'b': 1, 'a': 2}.values() | join }} {{ 'a' in {'a': 1} }}":                                   `{"a": [true, null], "b": 1.5} 12 True`,
	"{% for x in ['a', 'b'] %}{{ loop.index }}{{ loop.revindex0 }}{{ loop.previtem | default('-') }}{% endfor %}":                                 "11-20a",
	"{% set suffix = '-' ~ v1.distro %}x{{ suffix }}":                                                                                             "x-debian",
	"{% set region = v1.region[:2] %}{{ region }}":                                                                                                "eu",
	"{% if v1.distro == 'ubuntu' %}\na\n{% elif v1.region.startswith('eu') and distro_version | int >= 12 %}\nb\n{% else %}\nc\n{% endif %}\nd\n": "b\nd\n",
	"{% if false %}{{ v1.public_ipv4 }}{% endif %}":                                                                                               "",
	"{% for n in range(1, 6) if n is odd %}{{ n }}{{ ',' if not loop.last }}{% endfor %}":                                                         "1,3,5",
	"{% for k, v in {'a': 1, 'b': 2}.items() %}\n  - {{ k }}={{ v }}\n{% endfor %}\n":                                                             "  - a=1\n  - b=2\n",
	"{% for x in [] %}a{% else %}b{% endfor %} {{ ['b'] + ['c'] == ['b', 'c'] }}":                                                                 "b True",
	"a  {{- 1 -}}\n  b {# it's {{ }} #}\nc {#- -#} d\n  {% if true %}e{% endif %}\n":                                                              "a1b cd\n  e",
	"{% raw %}${#a} {{ x }} {% y %}{% endraw %}\n{ a }":                                                                                           "${#a} {{ x }} {% y %}{ a }",
}

func exampleFacts() map[string]string {
	values := facts.Examples()
	delete(values, facts.PublicIPv4)
	return values
}

func TestRender(t *testing.T) {
	for body, want := range examples {
		if got, err := render(body, exampleFacts()); err != nil {
			t.Errorf("%q: %v", body, err)
		} else if string(got.Text) != want {
			t.Errorf("%q: got %q, want %q", body, got.Text, want)
		}
	}
}

// Jinja itself, set up as cloud-init sets it up, has to agree with the examples.
func TestJinjaAgrees(t *testing.T) {
	const program = `
import sys, jinja2
v1 = dict(arg.split("=") for arg in sys.argv[1:])
meta = {"local_hostname": v1["hostname"], "local-ipv4": v1["local_ipv4"], "placement": v1}
for body in sys.stdin.read().split("\0"):
    text = jinja2.Template(body, trim_blocks=True, keep_trailing_newline=True).render(v1=v1, ds={"meta_data": meta}, **v1)
    print(text, end="\0")`
	if testenv.Command(t, "/usr/bin/python3", "-c", "import jinja2").Run() != nil {
		testenv.Missing(t, "this test needs python3-jinja2")
	}
	cmd := testenv.Command(t, "/usr/bin/python3", "-c", program)
	for name, value := range exampleFacts() {
		cmd.Args = append(cmd.Args, name+"="+value)
	}
	var bodies []string
	for body := range examples {
		bodies = append(bodies, body)
	}
	cmd.Stdin = strings.NewReader(strings.Join(bodies, "\x00"))
	out, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	for i, got := range strings.Split(string(out), "\x00")[:len(bodies)] {
		if got != examples[bodies[i]] {
			t.Errorf("%q: Jinja gives %q", bodies[i], got)
		}
	}
}

func TestErrorsHaveTheirLine(t *testing.T) {
	for body, want := range map[string]string{
		"{{ v1.regoin }}": "v1.regoin is unknown; did you mean v1.region?", "{% if false %}{{ nothing }}{% endif %}": "nothing is unknown",
		"{{ ds.meta_data.tags | default(1) }}": "ds.meta_data.tags is unknown", "{{ v1 }}": "v1 is unknown", "{{ v1[region] }}": "v1 is unknown",
		"{{ v1.public_ipv4 }}": "no value is known for public_ipv4", "{% if v1.public_ipv4 %}{% endif %}": "no value", "{{ 'abc'[:v1.public_ipv4] }}": "no value",
		"{{ v1.region.size }}": "not there", "{{ region.upper }}": "not there", "{{ [1][5] ~ 'a' }}": "not there", "{{ [] | first }}": "not there",
		"{% if false %}{% set a = 1 %}{% endif %}{{ a }}": "not there", "{% for a in 5 %}{% endfor %}": "takes a list",
		"{% include '/etc/SECRET' %}": "include is not supported", "{% macro a() %}{% endmacro %}": "macro is not supported",
		"{{ strftime_now('%Y') }}": "strftime_now is unknown", "{{ text(0) }}": "text is unknown", "{{ 'a' | part }}": "filter part is unknown",
		"{{ [].append(1) }}": "method append is unknown", "{{ 1 is big }}": "test big is unknown", "{{ 'a' | 'SECRET' }}": "unknown filter",
		"{{ 'SECRET' 'a' 1 }}": "not valid", "{{ 1) + (2 }}": "not valid", "{{ (1 }}": "not valid", "{{ }}": "not valid", "{% %}": "not valid", "{{ 2 ** 9 }}": "not valid",
		"{{ region('SECRET') }}": "not valid", "{{ 'SECRET' | replace }}": "2 to 3 arguments", "{{ '%s' % 'SECRET' }}": "whole numbers",
		"{{ range('SECRET') }}": "wrong type", "{{ distro_version + 1 }}": "whole numbers", "{{ distro_version > 9 }}": "have an order", "{{ 5 // 0 }}": "by zero",
		"{{ 3 > 2 > 1 }}": "not valid", "{{ 4 / 2 }}": "not valid", "{{ 'ab'[::2] }}": "not valid", `{{ '\x41' }}`: "escapes", "{{ 9999999999 * 9999999999 }}": "too large",
		"{{ 'a'.split(sep='a') }}": "no names", "{% if 1 %}{% else %}{% else %}{% endif %}": "follows an else",
		"{{ 'SECRET }}": "never closed", "${#a}": "raw", "{% if true %}": "add {% endif %}", "{% raw %}": "add {% endraw %}",
		"{% endif %}": "does not belong", "{% for a in [] %}{% endif %}": "does not belong", "{% set a.b = 1 %}": "one name", "{% for in x %}": "one or two names",
		"{% for a, b in [] if a %}{% endfor %}": "no condition", strings.Repeat("{{1}}", maxTags+1): "tags",

		"{{ 'a' * 99999999999 }}": "whole numbers", "{{ range(99999999999) }}": "too much work",
		"{% for a in range(9999) %}{% for b in range(9999) %}{% endfor %}{% endfor %}":          "too much work",
		"{% set a = 'ab' %}" + strings.Repeat("{% set a = a ~ a %}", 60):                        "too much work",
		"{% set a = 1 %}" + strings.Repeat("{% set a = [a, {'k': a}] %}", 60):                   "too much work",
		"{{ 'a'" + strings.Repeat("|replace('a', '"+strings.Repeat("a", 1<<18)+"')", 2) + " }}": "too much work",
		"{% set a = '" + strings.Repeat("a", 1<<18) + "' %}{{ a.strip(a) }}":                    "too much work",
		"{{ range(99999) | join('" + strings.Repeat("a", 1<<20) + "') }}":                       "too much work",
		"{% for a in range(9999) %}" + strings.Repeat("a", 9999) + "{% endfor %}":               "renders over",
	} {
		_, err := render("a\n{{ 'b\n' }}\n"+body, exampleFacts())
		if err == nil || err.Line != 5 || !strings.Contains(err.Message, want) || strings.Contains(err.Message, "SECRET") || err.Fact != strings.HasPrefix(want, "no value") {
			t.Errorf("%.80q: got %v, want %q on line 5", body, err, want)
		}
	}
	if _, err := Parse(make([]byte, MaxSize+1)); err == nil {
		t.Error("a template of any size is read")
	}
}

func TestOutputLinesLeadBackToTheTemplate(t *testing.T) {
	got, err := render("a\n{% for n in [1, 2] %}\nb {{ n }}\n{% endfor %}\n{{ 'c\\nd' }}\ne", nil)
	if err != nil || !slices.Equal(got.Lines, []int{2, 4, 4, 6, 6, 7}) {
		t.Errorf("got %+v, %v", got, err)
	}
}

func TestHeaderAsPeopleSaveIt(t *testing.T) {
	for text, want := range map[string]bool{
		header: true, "##template:Jinja": true, "\ufeff## template: jinja \r\n": true, "\xff\xfe" + strings.Join(strings.Split(header, ""), "\x00") + "\x00": true,
		"": false, "#!/bin/sh\n" + header: false, "## template: basic\n": false,
	} {
		if Is(strings.NewReader(text)) != want {
			t.Errorf("%q: want %v", text, want)
		}
	}
}

// randomValue is mostly valid, and rich in the characters that could do harm.
func randomValue(rng *rand.Rand) string {
	value := []byte{"a1Z"[rng.IntN(3)]}
	for range rng.IntN(7) {
		value = append(value, "a1._:-.:-"[rng.IntN(9)])
	}
	if rng.IntN(5) == 0 {
		value = slices.Insert(value, rng.IntN(len(value)+1), byte(rng.IntN(256)))
	}
	return string(value)
}

// keys lists every key of a YAML document, and each item of its lists.
func keys(n *yaml.Node) (list []string) {
	for i, child := range n.Content {
		if n.Kind == yaml.MappingNode && i%2 == 0 {
			list = append(list, child.Value)
		} else {
			list = append(append(list, "item"), keys(child)...)
		}
	}
	return list
}

func TestNoValueAddsAKeyAWordOrASegment(t *testing.T) {
	const document = "a: X\nb: X c\nlist: [X, {k: X}, \"X\", 'X']\nitems:\n  - X\n  - X y\ntext: |\n  X\n"
	keysOf := func(value string) []string {
		var root yaml.Node
		if err := yaml.Unmarshal([]byte(strings.ReplaceAll(document, "X", value)), &root); err != nil {
			t.Fatalf("%q: %v", value, err)
		}
		return keys(&root)
	}
	rng, want := rand.New(rand.NewPCG(16, 16)), keysOf("plain")
	var values []string
	var script strings.Builder
	for _, body := range []string{
		"{{ region }}", "{{ region | upper }}", "{{ region[1:] }}", "{{ region[:-1] }}", "{{ region.split('-') | last }}", "{{ region.split('.')[0] }}",
		"{{ region | replace('a', '.') }}", "{{ region[1:][0] | default('a') }}", "{% set p = region.split('-') %}{{ p[-1] ~ '' }}",
		"{% for a, b in [region.split('-')[-1:] + ['b']] %}{{ a }}{% endfor %}", "{{ [''][1:] | join }}{{ region.split('-')[-1] or 'a' }}",
		"{{ region.split('-')[-1:] | join }}", "{% for a, b in [(region ~ '-b').split('-')] %}{{ a }}{% endfor %}",
		"{{ region.strip('a1') }}", "{% for p in region.split('_')[-1:] %}{{ p }}{% endfor %}",
	} {
		for range 300 {
			got, err := render(body, map[string]string{facts.Region: randomValue(rng)})
			if err != nil {
				if !err.Fact {
					t.Fatalf("%s: %v", body, err)
				}
				continue
			}
			value := string(got.Text)
			if name := "/srv/" + value + "/a"; path.Clean(name) != name || strings.Count(name, "/") != 3 {
				t.Errorf("%s gives the path %q", body, name)
			}
			if !reflect.DeepEqual(keysOf(value), want) || value[0] == '-' {
				t.Errorf("%s gives %q, which changes the document or is an option", body, value)
			}
			values = append(values, value)
			script.WriteString("printf '%s\\n' " + value + "\n")
		}
	}
	shell := testenv.Command(t, testenv.NeedTool(t, "sh"))
	shell.Stdin, shell.Dir = strings.NewReader(script.String()), t.TempDir()
	out, err := shell.Output()
	if len(values) < 1000 || err != nil || string(out) != strings.Join(values, "\n")+"\n" {
		t.Errorf("the shell does not take each of %d values as one plain word: %v", len(values), err)
	}
}

func TestAChangedFactKeepsTheRule(t *testing.T) {
	for body, region := range map[string]string{
		"k: {{ region | replace('-', ' ') }}": "a:-b", "/srv/{{ region | replace('-', '/') | replace('_', '.') }}": "a-__-__-etc",
		"/srv/{{ region.split('.')[1:] | join('.') }}/a": "a", "/srv/{{ '.'.join(region.split('.')[:-1]) }}/a": "a",
	} {
		if got, err := render(body, map[string]string{facts.Region: region}); err == nil || !err.Fact {
			t.Errorf("%s gives %+v, %v", body, got, err)
		}
	}
}

func FuzzTemplate(f *testing.F) {
	for body := range examples {
		f.Add(body)
	}
	f.Fuzz(func(t *testing.T, body string) {
		got, err := render(body, exampleFacts())
		if last := strings.Count(body, "\n") + 2; err != nil && (err.Line < 1 || err.Line > last) {
			t.Errorf("%v is past line %d", err, last)
		} else if err == nil && len(got.Lines) != len(slices.Collect(strings.Lines(string(got.Text)))) {
			t.Errorf("%d line numbers for %q", len(got.Lines), got.Text)
		}
	})
}
