//go:build linux

package dispatch_test

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/internal/test/agenttest"
	"github.com/textaragent/textar-agent/policy"
)

func declarations(body string) entry { return typed("vars", "text/x-textar-vars", body+"\n") }

const roles = "role: {one_of: [server, agent], default: agent}"

// fleetBundle writes the role to a file, and logs all of its values at each boot.
func (r *rig) fleetBundle(declared string) []byte {
	return r.signed(
		template("config", "text/cloud-config", "write_files: [{path: /role, content: {{ vars.role }}}]\n"),
		typed("each", "text/x-shellscript-per-boot", "echo $(env | sed -n s/^TEXTAR_VAR_//p | sort) >log\n"),
		declarations(declared))
}

// tags makes the rig boot on a platform with some tags, and returns the names that it is asked for.
func (r *rig) tags(tags map[string]string) (asked *[]string) {
	asked = new([]string)
	r.Boot = &dispatch.Boot{InstanceID: "i-1", Values: func(_ context.Context, names []string) (map[string]string, error) {
		*asked = append(*asked, names...)
		return tags, nil
	}}
	return asked
}

func (r *rig) stored() string {
	data, err := os.ReadFile(filepath.Join(r.StateDir, "state.json"))
	r.check(err)
	return string(data)
}

func TestTheFirstSourceGivesAValue(t *testing.T) {
	r := newRig(t, believeFacts)
	asked := r.tags(map[string]string{"a": "tag", "b": "tag", "c": "tag", "token": "SECRET"})
	r.Vars = map[string]string{"a": "flag"}
	bundle := agenttest.WithValues(r.fleetBundle(roles+"\na:\nb:\nc:\nd: {optional: true}"), "a: part\nb: part\nrol: server")
	plan := r.apply(bundle)
	const want = "A=flag B=part C=tag ROLE=agent\n"
	r.want("log", want)
	r.want("role", "agent")
	if got := fmt.Sprint(plan.Values); got != "map[a:{flag --var} b:{part user-data} c:{tag platform} role:{agent default}]" {
		t.Errorf("the plan has %s", got)
	}
	contains(t, warnings(plan), "a value for rol, which the bundle neither declares nor uses; did you mean role?")
	if fmt.Sprint(*asked) != "[c d role]" || strings.Contains(r.stored(), "SECRET") {
		t.Errorf("the platform was asked for %v, and the state is %s", *asked, r.stored())
	}

	// Later boots, a forced one and an explicit run all have the stored values.
	r.Vars, asked = nil, r.tags(map[string]string{"c": "new", "d": "new", "role": "server"})
	r.put("role=edited")
	if got := r.apply(bundle).Warnings; len(got) > 0 {
		t.Errorf("a later boot warns: %s", got)
	}
	r.want("role", "edited")
	r.want("log", want)
	r.Force = true
	r.apply(bundle)
	r.want("log", want)
	r.Force, r.Boot = false, nil
	r.apply(bundle)
	r.want("log", "A=part B=part C=tag ROLE=agent\n")
	if len(*asked) > 0 {
		t.Errorf("the platform was asked again for %v", *asked)
	}
}

func TestValuesCarryOverToTheNextBundle(t *testing.T) {
	r := newRig(t, believeFacts)
	r.tags(map[string]string{"c": "one"})
	r.Vars = map[string]string{"a": "flag"}
	r.apply(agenttest.WithValues(r.fleetBundle(roles+"\nc:"), "role: server\nb: part"))

	r.Vars = nil
	r.tags(map[string]string{"c": "two"})
	const more = roles + "\na:\nb: {optional: true}\nc:"
	r.apply(r.fleetBundle(more))
	r.want("log", "A=flag B=part C=two ROLE=server\n")

	// A new part takes the old one's place as a whole.
	r.apply(agenttest.WithValues(r.fleetBundle(more+"\n#"), "a: new"))
	r.want("log", "A=new C=two ROLE=agent\n")

	r.Boot.InstanceID = "i-2"
	r.refuses(r.fleetBundle(more), "no value is given for a")
}

func TestOtherValuesApplyTheSameBundleAgain(t *testing.T) {
	r := newRig(t, believeFacts)
	r.tags(nil)
	bundle := r.fleetBundle(roles)
	for _, step := range []struct{ part, flag, want string }{
		{"role: server", "", "server"}, {"role: server", "agent", "agent"}, {"role: server", "", "agent"},
		{"role: server\nmore: 1", "", "server"}, {"more: 1", "", "agent"},
	} {
		r.Vars = map[string]string{}
		if step.flag != "" {
			r.Vars["role"] = step.flag
		}
		r.apply(agenttest.WithValues(bundle, step.part))
		r.want("role", step.want)
	}

	// An explicit run's value is for the next bundle, and leaves the stored one as it was accepted.
	r.Boot, r.Vars = nil, map[string]string{"role": "server"}
	r.apply(bundle)
	r.Vars = nil
	r.apply(bundle)
	r.want("log", "ROLE=server\n")
	r.tags(nil)
	r.put("role=edited")
	r.apply(bundle)
	r.want("log", "ROLE=agent\n")
	r.want("role", "edited")
}

func TestADefaultIsOnlyItsOwnBundles(t *testing.T) {
	r := newRig(t, believeFacts)
	r.tags(nil)
	r.apply(r.fleetBundle(roles))
	r.Boot = nil
	r.apply(r.fleetBundle("role: {default: other}"))
	r.want("role", "other")

	r.tags(nil)
	r.Force = true
	r.Vars = map[string]string{"role": "agent"}
	if got := r.apply(r.fleetBundle(roles)).Values["role"]; got.From != "--var" {
		t.Errorf("got %v", got)
	}
}

func TestABadOrMissingValueRefusesTheBundle(t *testing.T) {
	r := newRig(t, believeFacts)
	bundle := r.fleetBundle(roles + "\njoin: {type: ip}")
	r.tags(map[string]string{"role": "SECRET", "join": "192.0.2.1"})
	r.refuses(bundle, "vars: the value of role, from the platform's meta-data or tags, is not allowed; it has to be one of server, agent")
	plan, _ := r.try(bundle)
	if text, _ := json.Marshal(plan); strings.Contains(string(text), "SECRET") || len(plan.Problems) != 1 {
		t.Errorf("the plan is %s", text)
	}
	r.tags(nil)
	r.refuses(bundle, "no value is given for join, which has to be an IP address")
	r.refuses(agenttest.WithValues(bundle, "join: ''"), "the value of join, from the user-data's text/x-textar-values part")
	r.rejects(true, agenttest.WithValues(bundle, "join: [a]"), "text/x-textar-values part: line 1")
	r.Vars = map[string]string{"join": "192.0.2.1; reboot"}
	r.refuses(bundle, "the value of join, from --var")

	r.Vars, r.Boot.Values = nil, func(context.Context, []string) (map[string]string, error) { return nil, errors.New("no answer") }
	r.refuses(r.fleetBundle(roles), "the platform's values for role are not known: no answer")
	r.apply(r.signed(script("s", "true")))
	r.apply(agenttest.WithValues(r.fleetBundle(roles), "role: server"))
}

func TestMistakesInDeclarationsAndUses(t *testing.T) {
	r := newRig(t, "handlers: {allow: [text/cloud-config, text/x-shellscript, text/x-shellscript-per-boot]}")
	r.rejects(true, r.fleetBundle("rolle: {default: a}"), "b:4: config: vars.role is not declared; did you mean vars.rolle?")
	r.rejects(true, r.signed(template("s", "text/x-shellscript", "{{ ds.meta_data.a }}{{ vars.a }}")), "vars.a is not declared; declare it")
	r.rejects(true, r.signed(declarations(roles), typed("more", "text/x-textar-vars", roles)), "role is declared in vars too")
	if plan, _ := r.try(r.fleetBundle("role: {type: text}")); len(plan.Problems) != 1 || !plan.Problems.Malformed() {
		t.Errorf("got %v", plan.Problems)
	}
	var many strings.Builder
	for i := range 257 {
		fmt.Fprintf(&many, "a%d: {optional: true}\n", i)
	}
	r.rejects(true, r.signed(declarations(many.String())), "over 256 values")
}

func TestUnsignedValuesNeedThePolicy(t *testing.T) {
	r := newRig(t, "")
	asked, bundle := r.tags(map[string]string{"role": "server"}), r.fleetBundle(roles)
	r.refuses(agenttest.WithValues(bundle, "role: server"), "the value of role is not signed, and the policy has platform.facts: false")
	r.refuses(r.fleetBundle("role:"), "set platform.facts to true")
	r.apply(agenttest.WithValues(bundle, "other: UNBELIEVED"))
	r.want("role", "agent")
	r.Vars = map[string]string{"role": "server"}
	r.apply(agenttest.WithValues(bundle, "role: agent"))
	r.want("role", "server")
	if len(*asked) > 0 || strings.Contains(r.stored(), "UNBELIEVED") {
		t.Errorf("the platform was asked for %v, and the state is %s", *asked, r.stored())
	}

	// What was stored under an earlier policy does not count, and no script runs without it.
	r.Vars, r.Policy.Platform.Facts = nil, true
	r.apply(agenttest.WithValues(bundle, "role: agent"))
	r.Policy.Platform.Facts = false
	r.refuses(bundle, "platform.facts: false")
}

func TestNamesUnderMetaDataNeedNoDeclaration(t *testing.T) {
	r := newRig(t, believeFacts)
	bundle := r.signed(template("s", "text/x-shellscript",
		"echo {{ ds.meta_data.name }} {{ ds.meta_data.uuid }} {{ ds.meta_data.rack | default('none') }} $TEXTAR_VAR_NAME >log\n[ {{ v1.machine }} = $(uname -m) ]\n"))
	r.tags(map[string]string{"name": "a b"})
	r.refuses(bundle, "b:4: s: the value of name, from the platform's", "letters, digits")
	r.tags(map[string]string{"name": "web"})
	r.refuses(r.signed(template("s", "text/x-shellscript", "{{ ds.meta_data.rack }}")), "no value is given for rack")
	r.refuses(r.signed(declarations("uuid:")), "no value is given for uuid")
	contains(t, warnings(r.apply(bundle)), "no value is known for vars.rack")
	r.want("log", "web i-1 none web\n")
}

func TestALimitedKeyDeclaresOnlyForItsOwnEntries(t *testing.T) {
	r := newRig(t, "")
	r.Policy.Keys[2].Types = []string{"text/x-textar-vars", "text/x-shellscript"}
	loose := declarations("dir: {one_of: ['a b'], default: 'a b'}")
	withLoose := func(e entry) []byte { return r.web.Sign(r.extend(r.signed(e), loose)) }

	r.refuses(withLoose(template("s", "text/x-shellscript", "echo {{ vars.dir }}\n")), "the declaration of dir in vars does not count here")
	r.apply(withLoose(template("s", "text/x-shellscript", "echo {{ ds.meta_data.dir | default('none') }} $TEXTAR_VAR_DIR >log\n")))
	r.want("log", "none\n")
	own := template("own", "text/x-shellscript", "echo {{ vars.dir }} $TEXTAR_VAR_DIR >log\n")
	r.apply(r.web.Sign(r.unsigned(loose, own)))
	r.want("log", "a b a b\n")

	// The declarations of an unlimited key hold for every entry.
	r.Policy.Keys[2].Types = []string{"text/x-shellscript"}
	r.apply(r.web.Sign(r.extend(r.signed(declarations("dir: {default: c}")), own)))
	r.want("log", "c c\n")

	r.Policy.Keys[2].Types, r.Vars = []string{"text/x-textar-vars"}, map[string]string{"dir": "a b"}
	r.refuses(withLoose(template("s", "text/x-shellscript", "echo {{ ds.meta_data.dir }}\n")), "s: the value of dir, from --var, is not allowed")
}

func TestPluginsAndNestedEntriesGetValues(t *testing.T) {
	r := newRig(t, "")
	r.Policy.Handlers.Plugins = []policy.Plugin{{Types: []string{"test/plugin"}, Exec: []string{"/bin/sh", "-c", "echo $TEXTAR_VAR_ROLE >log"}}}
	inner := r.unsigned(declarations(roles), template("s", "text/x-shellscript", "echo {{ vars.role }} >inner\n"))
	r.apply(r.signed(typed("p", "test/plugin", ""), typed("nested", "application/x-textar", string(inner))))
	r.want("log", "agent\n")
	r.want("inner", "agent\n")
}

func TestCheckingTriesOnlyWhatADeclarationAllows(t *testing.T) {
	r := newRig(t, "")
	checker := dispatch.Checker{Policy: r.Policy, Handlers: r.Handlers}
	bundle := r.signed(declarations("join: {type: ip, optional: true}\n"+roles), template("config", "text/cloud-config",
		"write_files: [{path: '/join/{{ vars.join }}'}]\n{% if vars.join == 'no address' %}nonsense: 1{% endif %}\n"))
	plan, err := checker.Check(t.Context(), "b", bundle)
	r.check(err)
	contains(t, fmt.Sprint(plan.Files), "join/192.0.2.1")
}
