//go:build linux

package cloudconfig

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"strings"
	"syscall"
	"testing"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/handlers/script"
	"github.com/textaragent/textar-agent/internal/test/agenttest"
	"github.com/textaragent/textar-agent/internal/test/testenv"
	"github.com/textaragent/textar-agent/textar"
)

func appends(name string, texts ...string) string {
	doc := "write_files:\n"
	for _, text := range texts {
		doc += fmt.Sprintf("- {path: /%s, append: true, content: %q}\n", name, text)
	}
	return doc
}

func TestAppendedTextThatIsInTheFileAlready(t *testing.T) {
	for _, c := range []struct {
		old   string
		texts []string
	}{
		{"a {\n}\nb {\n", []string{"}\n"}},
		{"[a]\non=1\n[b]\n", []string{"on=1\n"}},
		{"a {\n}\n", []string{"b {\n", "}\n"}},
		{"a {\n", []string{"b {\n}\n", "}\n"}},
		{"a\n", []string{"b\n", "b\n", "\n", "b\n"}},
	} {
		m := newMachine(t, map[string]string{"etc/a": c.old})
		want := c.old + strings.Join(c.texts, "")
		m.applyTwice(appends("etc/a", c.texts...))
		m.want("etc/a", want)

		// Another program's lines come after ours, and the machine gets a new id.
		m.write("etc/a", want+"theirs\n\n")
		m.Boot = &dispatch.Boot{InstanceID: "new"}
		m.apply(appends("etc/a", c.texts[0]))
		m.want("etc/a", want+"theirs\n\n")

		m.Boot = nil
		m.write("etc/a", "reset\n")
		m.apply(appends("etc/a", c.texts[0]))
		m.want("etc/a", "reset\n"+c.texts[0])
	}
}

func TestAppendToAFileOfTheBundle(t *testing.T) {
	m := newMachine(t, nil)
	m.plain = []agenttest.Entry{{Header: textar.Header{Name: "etc/a"}, Content: "}\n"}}
	doc := appends("etc/a", "}\n") + "- {path: /etc/a, append: true, defer: true, content: \"}\\n\"}"
	for range 2 {
		m.applyTwice(doc)
		m.want("etc/a", "}\n}\n}\n")
	}
}

func TestAppendThatCannotBeToldFromAnEarlierOneWarns(t *testing.T) {
	m := newMachine(t, map[string]string{"etc/a": "a\nb\n"})
	warnings := func() string {
		plan, err := m.plan(appends("etc/a", "b\n"))
		must(t, err)
		return fmt.Sprint(plan.Warnings)
	}
	wantText(t, warnings(), "ends with the text to append already")
	m.apply(appends("etc/a", "b\n"))
	m.want("etc/a", "a\nb\n")
	if strings.Contains(warnings(), "already") {
		t.Error("the warning is repeated")
	}
}

func TestAppendBesideAnotherModulesEdit(t *testing.T) {
	m := newMachine(t, map[string]string{"etc/hosts": "127.0.0.1 localhost\n"})
	m.applyTwice(appends("etc/hosts", "192.0.2.1 db\n") + "hostname: web\nmanage_etc_hosts: true")
	m.want("etc/hosts", "127.0.0.1 localhost\n192.0.2.1 db\n127.0.1.1 web\n")
}

func TestAnyAppendsAreMadeOnce(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	lines := func() (text string) {
		for range 1 + random.IntN(3) {
			text += []string{"a\n", "b\n", "}\n", "\n"}[random.IntN(4)]
		}
		// Blank lines alone cannot be told from those that a file ends in.
		if strings.Trim(text, "\n") == "" {
			text += "}\n"
		}
		return text
	}
	for range 60 {
		old, texts := lines()+"end\n", []string{lines(), lines(), lines()}
		m := newMachine(t, map[string]string{"etc/a": old})
		for run := range 3 {
			if run == 2 {
				m.loseState()
			}
			m.apply(appends("etc/a", texts[:2]...), appends("etc/a", texts[2]))
			if got := m.read("etc/a"); got != old+strings.Join(texts, "") {
				t.Fatalf("run %d of appending %q to %q gives %q", run, texts, old, got)
			}
		}
	}
}

func testCloudInitPer(t *testing.T, m *machine) {
	script.Register(m.Handlers)
	m.plain = []agenttest.Entry{
		{Header: textar.Header{Name: "helper"}, Content: "cloud-init-per once helper sh -c 'echo helper >>log'\n"},
		{Header: textar.Header{Name: "s.sh", Type: "text/x-shellscript"}, Content: "sh helper\n"},
	}
	const doc = `bootcmd:
- [cloud-init-per, once, a-b, sh, -c, "echo once >>log"]
- cloud-init-per instance a-b sh -c 'echo instance >>log'
- cloud-init-per always a-b sh -c 'echo always >>log'
runcmd: ["cloud-init-per instance fails false || echo failed >>log"]`
	for _, id := range []string{"i/1", "i/1", "i-2"} {
		m.Boot = &dispatch.Boot{InstanceID: id}
		m.apply(doc)
	}
	m.want("log", "once\ninstance\nalways\nhelper\nfailed\nalways\ninstance\nalways\nfailed\n")
	m.want("var/lib/cloud/sem/bootper.a_b.once", "0\n")
	m.Boot = nil
	wantError(t, m.tryApply("runcmd: [cloud-init-per never a true]"), "exit status 1")
}

func TestCloudInitPer(t *testing.T) {
	t.Run("on the host", func(t *testing.T) { testCloudInitPer(t, newMachine(t, nil)) })
	t.Run("under chroot", func(t *testing.T) { testCloudInitPer(t, newDebian(t)) })
}

func TestCloudInitPerWhereRunIsNoexec(t *testing.T) {
	if !testenv.OwnMounts(t) {
		return
	}
	must(t, syscall.Mount("tmpfs", "/run", "tmpfs", syscall.MS_NOEXEC, ""))
	m := newMachine(t, nil)
	must(t, errors.Join(os.MkdirAll(m.StateDir+"/bin", 0o700), os.WriteFile(m.StateDir+"/bin/planted", nil, 0o755)))
	testCloudInitPer(t, m)
	if left, _ := os.ReadDir(m.StateDir + "/bin"); len(left) != 1 || left[0].Name() != "cloud-init-per" {
		t.Errorf("the directory on the PATH holds %v", left)
	}
}
