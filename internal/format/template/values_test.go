package template

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/textaragent/textar-agent/internal/text/facts"
	"github.com/textaragent/textar-agent/internal/text/vars"
)

func mustParse(t *testing.T, body string) *Template {
	t.Helper()
	parsed, err := Parse([]byte(header + body))
	if err != nil {
		t.Fatalf("%s: %v", body, err)
	}
	return parsed
}

func TestValues(t *testing.T) {
	input := Input{Facts: facts.Examples(), Values: map[string]vars.Value{
		"node_role": {Text: "null-1"}, "region": {Text: "own"}, "n": {Text: "2", Type: vars.Int},
		"big": {Text: "false", Type: vars.Bool}, "net": {Text: "192.0.2.10/24", Type: vars.CIDR},
	}}
	for body, want := range map[string]string{
		"{{ vars.node_role }} {{ ds.meta_data['Node-Role'] }} {{ ds.meta_data.meta.node_role }} {{ ds.meta_data.tags.instance.Node_Role }}": "null-1 null-1 null-1 null-1",
		"{{ vars.region }} {{ ds.meta_data.region }} {{ v1.machine }}":                                                                      "own eu-west-1 x86_64",
		"{{ vars.n + 1 }} {{ 'a' if vars.big else 'b' }} {{ vars.net.split('/')[0] }}":                                                      "3 b 192.0.2.10",
		"{{ vars.join | default('none') }} {{ ds.meta_data.join is defined }}":                                                              "none False",
		"{{ vars.join }}":                       "line 2: no value is given for join",
		"{{ vars.node_role.split('-')[0] }}":    "line 2: a part of vars.node_role is not safe",
		"{{ (region ~ vars.node_role)[9:13] }}": "line 2: a part of",
	} {
		out, err := mustParse(t, body).Render(input)
		if err != nil && (!err.Fact || !strings.HasPrefix(err.Error(), want)) || err == nil && string(out.Text) != want {
			t.Errorf("%s: got %+v, %v", body, out, err)
		}
	}
	uses := mustParse(t, "{{ vars.a }}\n{{ vars.a }}{{ ds.meta_data.a }}").Values
	if !slices.Equal(uses, []Use{{"a", 2, true}, {"a", 3, false}}) {
		t.Errorf("got %v", uses)
	}
	var many string
	for i := range vars.MaxCount + 1 {
		many += fmt.Sprintf("{{ vars.a%d }}", i)
	}
	if _, err := Parse([]byte(header + many)); err == nil {
		t.Error("a template may name any number of values")
	}
}

func TestACutCannotTakeAWordOutOfAText(t *testing.T) {
	// Each template is in order with eu-west, and would lose a word with eu-.
	for body, want := range map[string]string{
		`{{ ("/srv/" ~ v1.region) | replace("eu-", "") }}`:             "/srv/west",
		`{{ ("a//b/" ~ region ~ "/b").replace("eu-", "") }}`:           "a//b/west/b",
		`{{ ("rm -r " ~ region ~ " b")[6:] | replace("eu-", "") }}`:    "west b",
		`{{ ("/srv/" ~ region).rstrip("eu-") }}`:                       "/srv/eu-west",
		`{{ ("/srv/" ~ region)[1:-3] }}`:                               "srv/eu-w",
		`{{ (region ~ "/etc").split("-")[-1] }}`:                       "west/etc",
		`{% set p = "/srv/" ~ region %}{{ p | replace("eu-", "") }}/a`: "/srv/west/a",
		`{{ "/srv/eu-/a" | replace(region, "") }}`:                     "/srv/eu-/a",
	} {
		if got, err := render(body, map[string]string{facts.Region: "eu-west"}); err != nil || string(got.Text) != want {
			t.Errorf("%s gives %+v, %v", body, got, err)
		}
		if got, err := render(body, map[string]string{facts.Region: "eu-"}); err == nil || !err.Fact {
			t.Errorf("%s gives %+v, %v", body, got, err)
		}
	}
	// The template's own punctuation may be changed and cut at.
	const own = `{{ ("/a/" ~ region) | replace("-", ", ") }} {{ ("/" ~ region ~ " /b").split(" ")[1] }} {{ region.split("-")[1:] | first }}`
	if got, err := render(own, map[string]string{facts.Region: "eu-west"}); err != nil || string(got.Text) != "/a/eu, west /b west" {
		t.Errorf("got %+v, %v", got, err)
	}
}

func TestTestedTextsAreNoted(t *testing.T) {
	got := mustParse(t, `{% set c = v1.cloud_name | lower %}{% set big = ['a', 'b'] %}
{{ c == 'gce' }}{{ 'aws' != c }}{{ c in big }}{{ {'k': 1}[distro] }}{{ {'l': 1}.get(distro) }}{{ region.startswith(('us-', 'ap-')) }}
{{ hostname.endswith('.org') }}{{ 'db' in hostname }}{{ vars.n > 3 }}{{ vars.join is defined }}`).Tested
	want := map[string][]string{
		"cloud_name": {"gce", "aws", "a", "b"}, "distro": {"k", "l"}, "region": {"us-1", "ap-1"}, "hostname": {"a.org", "adb1"},
		"vars.n": {"3", "4"}, "vars.join": {""},
	}
	if !maps.EqualFunc(got, want, slices.Equal) {
		t.Errorf("got %q", got)
	}
}

func TestOnlyWhatDependsOnAGuessIsExcused(t *testing.T) {
	for body, want := range map[string]bool{
		"{{ {'a': 1}[region] }}": true, "{% if region == 'a' %}{% set x = 1 %}{% endif %}{{ x }}": true,
		"{{ region }}{{ 1 + 'a' }}": false, "{% if region != 'a' %}{{ [][0] }}{% endif %}": false, "{{ {'a': 1}[distro] }}": false,
	} {
		_, err := mustParse(t, body).Render(Input{Facts: facts.Examples(), Guessed: map[string]bool{facts.Region: true}})
		if err == nil || err.ByGuess != want {
			t.Errorf("%s: got %+v", body, err)
		}
	}
}
