//go:build linux

package dispatch_test

import (
	"context"
	"errors"
	"strings"
	"testing"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/textar"
)

const believeFacts = "platform: {facts: true}"

func told(facts map[string]string) func(context.Context) (map[string]string, error) {
	return func(context.Context) (map[string]string, error) { return facts, nil }
}

func template(name string, t textar.Type, body string) entry {
	return typed(name, t, "## template: jinja\n"+body)
}

func TestTemplatesAreRenderedForTheirHandlers(t *testing.T) {
	r := newRig(t, believeFacts)
	r.put("etc/os-release=ID=debian\nVERSION_CODENAME=\"trixie\"\n")
	r.Boot = &dispatch.Boot{InstanceID: "i-1", Facts: told(map[string]string{"hostname": "web.example.org", "region": "north"})}
	bundle := r.signed(
		template("config", "text/cloud-config", "#cloud-config\nwrite_files:\n- path: /srv/{{ v1.region }}\n  content: {{ v1.distro_release }}\n"),
		template("each", "text/x-shellscript-per-boot", "#!/bin/sh\necho {{ v1.local_hostname }} {{ v1.instance_id }} $TEXTAR_FACT_REGION $TEXTAR_FACT_DISTRO >>log\n"),
		template("once", "text/x-shellscript-per-once", "echo once {{ v1.instance_id }} >>log\n"),
		template("plain", textar.TypeFile, "{{ v1.region }}\n"))
	r.apply(bundle)
	r.want("srv/north", "trixie")
	r.want("plain", "## template: jinja\n{{ v1.region }}\n")

	// Later boots, a forced one and an explicit run all have the stored facts.
	r.put("etc/os-release=ID=other\n")
	r.Boot.Facts = told(map[string]string{"region": "south"})
	r.apply(bundle)
	r.Force = true
	r.apply(bundle)
	r.Force, r.Boot = false, nil
	r.apply(bundle)
	const line = "web i-1 north debian\n"
	r.want("log", line+"once i-1\n"+line+line+"once i-1\n"+line)

	r.put("log=", "etc/os-release=ID=debian\nVERSION_CODENAME=forky\n")
	r.Boot = &dispatch.Boot{InstanceID: "i-2", Facts: told(map[string]string{"hostname": "db", "region": "south"})}
	r.apply(bundle)
	r.want("log", "db i-2 south debian\n")
	r.want("srv/south", "forky")
}

func TestFactsNeedThePolicyOrTheCaller(t *testing.T) {
	r := newRig(t, "")
	r.Boot = &dispatch.Boot{InstanceID: "i-1", Facts: told(map[string]string{"region": "north"})}
	bundle := r.signed(template("s", "text/x-shellscript", "echo {{ v1.region | default('none') }} >>log\n"))
	r.refuses(bundle, "region", "platform.facts")
	r.apply(r.signed(script("env", "env | grep -c TEXTAR_FACT_ >log || :")))
	r.want("log", "0\n")

	r.Facts = map[string]string{"distro": "debian"}
	contains(t, warnings(r.apply(bundle)), "no value is known for region")
	r.Boot = nil
	for _, region := range []string{"east", "east", "west"} {
		r.Facts["region"] = region
		r.apply(bundle)
	}
	r.want("log", "0\nnone\neast\nwest\n")
}

func TestABadFactRefusesTheTemplateThatUsesIt(t *testing.T) {
	r := newRig(t, believeFacts)
	r.Boot = &dispatch.Boot{InstanceID: "a; touch hacked", Facts: told(map[string]string{"region": "north\nruncmd: [id]"})}
	r.refuses(r.signed(template("c", "text/cloud-config", "hostname: {{ v1.region | default('a') }}\n")), "b:4: c: the value of region is not safe")
	r.refuses(r.signed(template("s", "text/x-shellscript", "echo {{ v1.instance_id }}\n")), "instance_id is not safe")
	r.refuses(r.signed(template("s", "text/x-shellscript", "{{ v1.ipv6 }} {{ v1.hostname }}\n")), "no value is known for ipv6, hostname")
	plan := r.apply(r.signed(script("env", "env | grep -v FACT_MACHINE | grep -c TEXTAR_FACT_ >log || :")))
	contains(t, warnings(plan), "scripts do not get the fact region")
	r.want("log", "0\n")
}

func TestProblemsPointAtTheTemplatesLine(t *testing.T) {
	r := newRig(t, "files: {deny: [secret]}")
	const loop = "bootcmd:\n{% for n in range(5) %}\n- echo {{ n }}\n{% endfor %}\n"
	r.rejects(true, r.signed(template("c", "text/cloud-config", loop+"fdqn: a\n")), "b:8: c: ")
	r.refuses(r.signed(template("c", "text/cloud-config", loop+"write_files: [{path: /secret}]\n")), "b:8: c: ")
	r.rejects(true, r.signed(template("c", "text/cloud-config", loop+"{{ v1.regoin }}\n")), "b:8: c: the name v1.regoin is unknown")
}

func TestAnUnsignedTemplateIsNeverRead(t *testing.T) {
	r := newRig(t, believeFacts)
	_, err := r.try(r.extend(r.signed(file("a", "")), template("c", "text/cloud-config", "{{ broken")))
	if err == nil || strings.Contains(err.Error(), "never closed") {
		t.Errorf("got %v", err)
	}
}

func TestAPlatformThatDoesNotAnswerIsAskedAgain(t *testing.T) {
	r := newRig(t, believeFacts)
	r.Boot = &dispatch.Boot{Facts: func(context.Context) (map[string]string, error) { return nil, errors.New("no answer") }}
	r.refuses(r.signed(template("s", "text/x-shellscript", "echo {{ v1.region | default('none') }}\n")), "region", "no answer")
	bundle := r.signed(typed("s", "text/x-shellscript-per-boot", "echo in $TEXTAR_FACT_REGION >>log\n"))
	contains(t, warnings(r.apply(bundle)), "no answer")
	r.Boot.Facts = told(map[string]string{"region": "north"})
	r.apply(bundle)
	r.Policy.Platform.Facts, r.Facts = false, map[string]string{"distro": "debian"}
	r.apply(bundle)
	r.want("log", "in\nin north\nin\n")
}
