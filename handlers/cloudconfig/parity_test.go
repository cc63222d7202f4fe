//go:build linux

package cloudconfig

import (
	"errors"
	"io"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"

	"gopkg.in/yaml.v3"

	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/shape"
)

// parityDir holds the documents that "make parity" gives to cloud-init and to the agent.
const parityDir = "../../internal/test/vmtest/testdata/parity/"

// notCompared lists the keys that those documents lack, and why.
func notCompared() map[string]string {
	return map[string]string{
		"users.selinux_user": "the guests have no SELinux",
		"ssh.allow_pw":       "it only gets a warning or a refusal",
		"raid_setup":         "cloud-init has no such key",
		"luks_setup":         "cloud-init has no such key",
	}
}

// A keyOf is one key of one kind of mapping, wherever that kind may stand.
type keyOf struct {
	mapping uintptr
	name    string
}

func keyIn(k shape.Keys, name string) keyOf { return keyOf{reflect.ValueOf(k).Pointer(), name} }

func markUsed(n *yaml.Node, s *shape.Shape, used map[keyOf]bool) {
	for i, child := range n.Content {
		switch {
		case s == nil:
		case n.Kind == yaml.DocumentNode:
			markUsed(child, s, used)
		case n.Kind == yaml.SequenceNode:
			markUsed(child, s.Item, used)
		case i%2 == 1 && s.Keys != nil:
			name := n.Content[i-1].Value
			used[keyIn(s.Keys, name)] = true
			markUsed(child, s.Keys[name], used)
		case i%2 == 1:
			markUsed(child, s.Entry, used)
		}
	}
}

func TestParityCoversEveryKey(t *testing.T) {
	top, used, documents := documentShape(modules()), map[keyOf]bool{}, 0
	files, _ := filepath.Glob(parityDir + "*.yaml")
	for _, name := range files {
		text, err := os.ReadFile(name)
		must(t, err)
		for decoder := yaml.NewDecoder(strings.NewReader(string(text))); ; documents++ {
			var doc yaml.Node
			err := decoder.Decode(&doc)
			if errors.Is(err, io.EOF) {
				break
			}
			must(t, err)
			markUsed(&doc, top, used)
		}
	}
	if documents < 25 {
		t.Errorf("there are only %d documents", documents)
	}

	excused := notCompared()
	var check func(path string, s *shape.Shape)
	check = func(path string, s *shape.Shape) {
		if s == nil {
			return
		}
		for _, name := range s.Keys.Read() {
			if excused[path+name] != "" {
				used[keyIn(s.Keys, name)] = true
				continue
			}
			if !used[keyIn(s.Keys, name)] {
				t.Errorf("no document in %s has %s", parityDir, path+name)
			}
			used[keyIn(s.Keys, name)] = true // one report is enough
			check(path+name+".", s.Keys[name])
		}
		check(path, s.Item)
		check(path, s.Entry)
	}
	check("users.", top.Keys["users"])
	check("", top)
}

func TestTheManualHasEveryDifference(t *testing.T) {
	manual, err := os.ReadFile("../../docs/cloud-init.md")
	must(t, err)
	text, err := os.ReadFile(parityDir + "differences.yml")
	must(t, err)
	var differences []struct{ Manual string }
	must(t, yaml.Unmarshal(text, &differences))
	for _, d := range differences {
		if d.Manual == "" || !strings.Contains(string(manual), d.Manual) {
			t.Errorf("the manual does not say %q", d.Manual)
		}
	}
}
