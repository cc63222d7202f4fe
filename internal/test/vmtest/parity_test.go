//go:build vmtest && linux

package vmtest

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"gopkg.in/yaml.v3"
)

const parityDir = "testdata/parity/"

// TestParity gives the same cloud-config to cloud-init and to the agent, in two
// guests of one image, and compares what they come to. Each file of documents is
// a round. The first is a real first boot. The others are applied to the running
// guests, as by a new instance.
func TestParity(t *testing.T) {
	rounds, _ := filepath.Glob(parityDir + "*.yaml")
	const seed = "var/lib/cloud/seed/nocloud/"
	config := mergeDocuments(t, rounds[0], nil)
	image := guest{
		variant: CloudInit, layout: Layout{Table: "gpt"}, policy: "handlers: {default_user: debian, on_error: continue}\n",
		packages: []string{"chrony", "console-setup", "dirmngr", "gpg", "gpg-agent", "opendoas", "rsyslog", "ssh-import-id"},
		files: map[string]string{
			"opt/parity/mock.py": readText(t, parityDir+"mock.py"), "opt/parity/facts.py": readText(t, parityDir+"facts.py"),
			seed + "meta-data": "instance-id: round-0\n",
		},
		setup: readText(t, parityDir+"setup.sh"),
	}.image
	start := func(userData, cmdline string) *Machine {
		disk := newDisk(t, image)
		disk.Add(t, seed+"user-data", userData)
		disk.Resize(t, 4*GiB)
		return disk.Start(t, Boot{Cmdline: cmdline, Drives: []*Drive{NewDrive(t, GiB, Drive{}), NewDrive(t, 64*MiB, Drive{})}})
	}
	bundle := func(config string) string { return signed(t, entry("config.yaml", "text/cloud-config", config)) }

	theirs := start(config, "systemd.mask=textar-agent.service systemd.mask=textar-agent-network.service")
	ours := start(bundle(config), "cloud-init=disabled")

	known := knownDifferences(t)
	theirCommand, ourCommand := "cloud-init status --wait --long", "textar-agent status --wait || failed=1; journalctl -b -o cat -u textar-agent; exit ${failed:-0}"
	for i, round := range rounds {
		if i > 0 {
			config = mergeDocuments(t, round, func(name string) string { return ours.Run("cat /opt/parity/" + name) })
			theirs.put("/"+seed+"user-data", config)
			theirs.put("/"+seed+"meta-data", fmt.Sprintf("instance-id: round-%d\n", i))
			ours.put("/run/bundle", bundle(config))
			ourCommand = "systemctl start mock; textar-agent /run/bundle"
			theirCommand = `systemctl start mock; rm -rf /var/lib/cloud/instance /run/cloud-init/*.json /var/lib/cloud/data/*.json
				for stage in 'init --local' init 'modules --mode config' 'modules --mode final'; do cloud-init $stage || failed=1; done
				exit ${failed:-0}`
		}
		theirs.begin(theirCommand)
		ours.begin(ourCommand)
		output, ourFacts := ours.outcome("the agent")
		_, theirFacts := theirs.outcome("cloud-init")
		compareFacts(t, i+1, theirFacts, ourFacts, known, output)
	}
	for _, d := range known {
		if !d.seen {
			t.Errorf("%s is no longer a difference", d.Facts)
		}
	}
}

func readText(t *testing.T, name string) string {
	t.Helper()
	data, err := os.ReadFile(name)
	if err != nil {
		t.Fatal(err)
	}
	return string(data)
}

// mergeDocuments makes one cloud-config of a file's documents, and joins the
// lists that several have. The text "=NAME" stands for what prepared returns.
func mergeDocuments(t *testing.T, name string, prepared func(name string) string) string {
	t.Helper()
	var fill func(n *yaml.Node)
	fill = func(n *yaml.Node) {
		if name, ok := strings.CutPrefix(n.Value, "="); ok {
			if n.Value, n.Style = prepared(name), yaml.DoubleQuotedStyle; strings.Contains(n.Value, "\n") {
				n.Value += "\n"
			}
		}
		for _, child := range n.Content {
			fill(child)
		}
	}
	merged := map[string]*yaml.Node{}
	for decoder := yaml.NewDecoder(strings.NewReader(readText(t, name))); ; {
		var doc map[string]yaml.Node
		if err := decoder.Decode(&doc); errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			t.Fatal(err)
		}
		for key, n := range doc {
			switch fill(&n); {
			case merged[key] == nil:
				merged[key] = &n
			case n.Kind == yaml.SequenceNode:
				merged[key].Content, merged[key].Style = append(merged[key].Content, n.Content...), 0
			default:
				t.Fatalf("%s sets %s twice", name, key)
			}
		}
	}
	text, err := yaml.Marshal(merged)
	if err != nil {
		t.Fatal(err)
	}
	return "#cloud-config\n" + string(text)
}

// begin starts a round, so that both guests work at once.
func (m *Machine) begin(command string) {
	m.t.Helper()
	m.put("/run/round", command)
	m.Run(`rm -f /run/facts; setsid sh -c 'sh -e /run/round; echo $? >/run/exit; python3 /opt/parity/facts.py >/run/f; mv /run/f /run/facts' >/run/output 2>&1 </dev/null &`)
}

// outcome waits for the round, and returns what it printed and what the guest has come to.
func (m *Machine) outcome(who string) (output string, facts map[string]string) {
	m.t.Helper()
	text := m.Run("until [ -e /run/facts ]; do sleep 1; done; cat /run/facts")
	output = m.Run("cat /run/output")
	// cloud-init ends with 2 after a warning, as of a deprecated key.
	if exit := m.Run("cat /run/exit"); json.Unmarshal([]byte(text), &facts) != nil || exit != "0" && (exit != "2" || who != "cloud-init") {
		m.t.Errorf("%s ended with %s:\n%s", who, exit, output)
	}
	return output, facts
}

// A difference is a row of differences.yml.
type difference struct {
	// Facts are the names of those that differ. A * stands for any text.
	Facts []string
	// Rounds limits it to some of the rounds, which count from 1.
	Rounds []int
	// Warning is part of what the agent must print, if the difference can hurt.
	Warning string
	seen    bool
}

func knownDifferences(t *testing.T) (all []*difference) {
	t.Helper()
	if err := yaml.Unmarshal([]byte(readText(t, parityDir+"differences.yml")), &all); err != nil {
		t.Fatal(err)
	}
	return all
}

func (d *difference) covers(round int, name string) bool {
	return (d.Rounds == nil || slices.Contains(d.Rounds, round)) && slices.ContainsFunc(d.Facts, func(pattern string) bool {
		return regexp.MustCompile("^" + strings.ReplaceAll(regexp.QuoteMeta(pattern), `\*`, ".*") + "$").MatchString(name)
	})
}

func compareFacts(t *testing.T, round int, theirs, ours map[string]string, known []*difference, output string) {
	t.Helper()
	all := map[string]string{}
	maps.Copy(all, theirs)
	maps.Copy(all, ours)
	differing := 0
	for _, name := range slices.Sorted(maps.Keys(all)) {
		if theirs[name] == ours[name] {
			continue
		}
		differing++
		text := fmt.Sprintf("round %d: %s\n  cloud-init: %s\n  the agent:  %s", round, name, theirs[name], ours[name])
		i := slices.IndexFunc(known, func(d *difference) bool { return d.covers(round, name) })
		if i < 0 {
			t.Error(text)
			continue
		}
		if !known[i].seen {
			contains(t, strings.Join(strings.Fields(output), " "), known[i].Warning)
		}
		known[i].seen = true
		t.Log("known: " + text)
	}
	t.Logf("round %d: %d facts, of which %d differ; the agent said:\n%s", round, len(all), differing, output)
}
