//go:build linux

package cloudconfig

import (
	"context"
	"fmt"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/textaragent/textar-agent/dispatch"
)

func TestClaims(t *testing.T) {
	key, private := testKey(t, 1)
	type claims = dispatch.Claims
	for doc, want := range map[string]claims{
		"runcmd: [a]":            {},
		"manage_etc_hosts: true": {},
		"{hostname: a, create_hostname_file: false}":            {Hostname: true},
		"preserve_hostname: true":                               {Hostname: true, KeepHostname: true},
		"allow_public_ssh_keys: true":                           {},
		"allow_public_ssh_keys: false":                          {SSHKeys: true},
		"ssh_deletekeys: false":                                 {},
		"ssh_deletekeys: true":                                  {HostKeys: true},
		"ssh_genkeytypes: [ed25519]":                            {HostKeys: true},
		fmt.Sprintf("ssh_keys: {ed25519_private: %q}", private): {HostKeys: true},
		"growpart: {mode: auto}":                                {Growth: true},
		"resize_rootfs: false":                                  {Growth: true},
		"{ssh_authorized_keys: [KEY], password: a}":             {},
		"users: [default, a]":                                   {Users: []string{"a"}},
		"users: [debian]":                                       {Users: []string{"debian"}},
		"user: {name: app, ssh_authorized_keys: [KEY]}":         {DefaultUser: "app"},
		"user: {name: app, sudo: false}":                        {DefaultUser: "app", Users: []string{"app"}},
		"user: {uid: 1500}":                                     {Users: []string{"debian"}},
		"ssh_authorized_keys: [restrict KEY]":                   {Users: []string{"debian"}},
		"{system_info: {default_user: {name: app}}, users: []}": {DefaultUser: "app"},
	} {
		m := newMachine(t, withSSHD())
		m.write("etc/hostname", "old\n")
		m.Policy.Handlers.DefaultUser = "debian"
		must(t, m.tryPlan(strings.ReplaceAll(doc, "KEY]", key+"]")))
		if !reflect.DeepEqual(m.effects.Claims, want) {
			t.Errorf("%.60s claims %+v, want %+v", doc, m.effects.Claims, want)
		}
	}
}

func TestAClaimNeedsNoAction(t *testing.T) {
	if got := outline(t, "{growpart: {mode: false}, resize_rootfs: off, preserve_hostname: true, allow_public_ssh_keys: false}"); len(got) > 0 {
		t.Errorf("the steps are %q", got)
	}
}

// A later boot passes over the problem, and must still leave the user to the bundle.
func TestAClaimOutlastsAProblem(t *testing.T) {
	m := newMachine(t, equipped())
	wantError(t, m.tryPlan("users: [{name: a, groups: [4242]}]"), "by a number")
	if got := m.effects.Claims.Users; !slices.Equal(got, []string{"a"}) {
		t.Errorf("it claims the users %q", got)
	}
}

func TestEtcHostsWithNoNameInTheDocument(t *testing.T) {
	const platform, writes = "web-1.example.org", "write_files: [{path: /etc/hostname, content: own}]"
	for _, c := range []struct{ platform, file, before, doc, want string }{
		{platform, "", "gone", "", "web-1.example.org web-1"},
		{platform, "old", "web-1.other.org web-1", "", "web-1.example.org web-1"},
		{platform, "old", "gone", "preserve_hostname: true", "old"},
		{platform, "old", "gone", writes, "own"},
		{"", "old", "old.example.org old", "", "old.example.org old"},
		{"", "old", "older.example.org older", "", "old"},
		{"", "old", "old.example.org old", "hostname: old", "old"},
	} {
		m := newMachine(t, map[string]string{"etc/hosts": "127.0.1.1 " + c.before + "\n"})
		if c.file != "" {
			m.write("etc/hostname", c.file+"\n")
		}
		m.Boot = &dispatch.Boot{Hostname: func(context.Context) string { return c.platform }}
		m.applyTwice("manage_etc_hosts: true\n" + c.doc)
		m.want("etc/hosts", "127.0.1.1 "+c.want+"\n")
	}
}
