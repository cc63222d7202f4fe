//go:build linux

package dispatch_test

import (
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/policy"
)

const (
	configDir  = "etc/textar-agent/"
	openPolicy = "version: 1\nkeys: [{file: ops.pub}]\nfiles: {protect_agent: false}\n"
)

// withOwnPolicy returns a rig that runs under a policy in a directory of its root.
func withOwnPolicy(t *testing.T, dir string) *rig {
	r := newRig(t, "")
	r.check(os.MkdirAll(r.path(dir), 0o755))
	r.check(os.WriteFile(r.path(dir+"policy.yaml"), []byte(openPolicy), 0o644))
	r.check(os.WriteFile(r.path(dir+"ops.pub"), []byte(r.ops.Public()), 0o644))
	var err error
	r.Policy, err = policy.Load(r.path(dir + "policy.yaml"))
	r.check(err)
	return r
}

func TestABundleMustLeaveAPolicyThatLoads(t *testing.T) {
	typo := strings.Replace(openPolicy, "files", "flies", 1)
	writeFiles := func(item string) entry { return typed("c", "text/cloud-config", "write_files: ["+item+"]\n") }
	for _, at := range []string{configDir, "opt/agent/"} {
		for name, c := range map[string]struct {
			entries []entry
			remove  string
			says    string // empty if the bundle is in order
		}{
			"a typo":             {entries: []entry{file(at+"policy.yaml", typo)}, says: `policy.yaml:3: unknown key "flies"`},
			"in policy.d":        {entries: []entry{file(at+"policy.d/a.yaml", "kyes: []\n")}, says: "a.yaml:1: unknown key"},
			"a .yml file":        {entries: []entry{file(at+"policy.d/a.yml", "")}, says: "rename the file"},
			"a file as policy.d": {entries: []entry{file(at+"policy.d", "")}, says: "not a directory"},
			"a directory in it":  {entries: []entry{file(at+"policy.d/a.yaml/b", "")}, says: "is a directory"},
			"a damaged key":      {entries: []entry{file(at+"ops.pub", "key\n")}, says: "ops.pub"},
			"a key left out":     {entries: []entry{file(at+"policy.d/a.yaml", "keys: [{file: a.pub}]\n")}, says: "a.pub"},
			"a huge file":        {entries: []entry{file(at+"ops.pub", strings.Repeat("\n", 1<<20+1))}, says: "larger than 1 MiB"},
			"damaged rotation":   {entries: []entry{file(at+"policy.yaml.rotation", "keys: 1\n")}, says: "the rotated keys are damaged"},
			"a removed key":      {remove: at + "ops.pub", says: "ops.pub"},
			"a removed policy":   {remove: at + "policy.yaml", says: "the policy cannot be read"},
			"a dangling link":    {entries: []entry{link(at+"policy.yaml", "gone")}, says: "the policy cannot be read"},
			"a loop of links":    {entries: []entry{link(at+"ops.pub", "ops.pub")}, says: "too many levels"},
			"behind a new link":  {entries: []entry{link(at+"policy.d", "../../srv"), file("srv/a.yaml", "kyes: []\n")}, says: "a.yaml:1"},
			"an edit":            {entries: []entry{writeFiles("{path: /" + at + "policy.yaml, append: true, content: 'bot: {}'}")}, says: `unknown key "bot"`},
			"a deferred file":    {entries: []entry{writeFiles("{path: /" + at + "policy.yaml, defer: true, content: 'version: 2'}")}, says: "version 1 only"},

			"a sound change":    {entries: []entry{file(at+"policy.yaml", openPolicy+"boot: {updates: apply}\n")}},
			"a new key":         {entries: []entry{file(at+"policy.d/a.yaml", "keys: [{file: a.pub}]\n"), link(at+"policy.d/a.pub", "../ops.pub")}},
			"a policy moved":    {entries: []entry{link(at+"policy.yaml", "new.yaml"), file(at+"new.yaml", openPolicy)}},
			"an unrelated file": {entries: []entry{file(at+"notes", "kyes"), file(at+"policy.d/README", "kyes")}},
		} {
			t.Run(at+name, func(t *testing.T) {
				r := withOwnPolicy(t, at)
				if c.remove != "" {
					c.entries = []entry{r.handle(dispatch.Effects{Files: []dispatch.File{{Path: c.remove, Kind: dispatch.Absent}}})}
				}
				if c.says != "" {
					r.refuses(r.signed(c.entries...), "would leave a policy that does not load", c.says)
				} else {
					r.apply(r.signed(c.entries...))
				}
				_, err := policy.Load(r.path(at + "policy.yaml"))
				r.check(err)
			})
		}
	}
}

func TestWritingRotatedKeysTakesTheRightToWriteThePolicy(t *testing.T) {
	for _, at := range []string{configDir, "opt/agent/"} {
		r := withOwnPolicy(t, at)
		keys := keysOf("", keyItem("ops", r.ops))
		next, err := r.Policy.Rotate([]byte(keys.Content), time.Now(), sha(nil))
		r.check(err)
		bundle := r.signed(file(at+"policy.yaml.rotation", string(next.Rotation.Text())))

		r.Policy.Files.Deny = []string{at + "policy.yaml", at + "policy.d"}
		r.refuses(bundle, "takes the right to write the policy", "files.deny")
		r.wantNo(at + "policy.yaml.rotation")

		// A signed rotation needs no such right.
		r.Policy.Signatures.Rotation = true
		r.apply(r.ops.Sign(r.unsignedOn(2, keys)))
		r.Policy.Files.Deny, r.Force = nil, true
		r.apply(bundle)
	}
}

func TestThePolicyOfAnImageIsJudgedInItsRoot(t *testing.T) {
	r := newRig(t, "files: {protect_agent: false}")
	r.apply(r.signed(dir("etc/textar-agent"), file(configDir+"policy.d/a.yaml", "keys: [{file: /keys/ops.pub}]\n")))
	shipped := file(configDir+"policy.yaml", "version: 1\n")
	r.refuses(r.signed(shipped), "/keys/ops.pub")
	r.apply(r.signed(shipped, file("keys/ops.pub", r.ops.Public()+"\n")))

	// A fault that was there before stops no bundle but one that leaves it in a changed policy.
	r.check(os.WriteFile(r.path(configDir+"policy.d/b.yaml"), []byte("kyes: []\n"), 0o644))
	r.apply(r.signed(shipped, file("etc/motd", "")))
	r.refuses(r.signed(file(configDir+"policy.yaml", "version: 1\n# changed\n")), "b.yaml:1")
	r.apply(r.signed(r.handle(dispatch.Effects{Files: []dispatch.File{{Path: configDir + "policy.d/b.yaml", Kind: dispatch.Absent}}})))
}

func TestAFetchedPolicyMustLoadToo(t *testing.T) {
	r := withOwnPolicy(t, configDir)
	config := fmt.Sprintf("write_files: [{path: /%spolicy.yaml, source: {uri: /download}}]\n", configDir)
	r.fails(r.signed(file("download", "version: 2\n"), typed("c", "text/cloud-config", config)), "would leave a policy that does not load")
	r.want(configDir+"policy.yaml", openPolicy)
}
