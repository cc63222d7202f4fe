package main

import (
	"bytes"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/textaragent/textar-agent/internal/test/testenv"
)

const exampleDir = "../../testdata/example"

func TestApplyFromURL(t *testing.T) {
	var requests atomic.Int32
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if requests.Add(1) == 1 {
			w.WriteHeader(http.StatusServiceUnavailable)
			return
		}
		http.FileServer(http.Dir(exampleDir)).ServeHTTP(w, r)
	}))
	defer server.Close()
	for name, want := range map[string]int{"web.textar": exitOK, "missing": exitFailed, "policy.yaml": exitMalformed} {
		var out bytes.Buffer
		root := t.TempDir()
		code := run(&console{nil, &out, &out}, []string{
			"--policy", exampleDir + "/policy.yaml", "--root", root, "--scripts", "skip", server.URL + "/" + name + "?token=hunter2",
		})
		_, err := os.Stat(filepath.Join(root, "etc/motd"))
		if code != want || (err == nil) != (want == exitOK) || strings.Contains(out.String(), "hunter2") {
			t.Errorf("%s: exit code %d, %v\n%s", name, code, err, &out)
		}
	}
}

// Under root the test becomes another user; otherwise it is one already.
func TestApplyWithoutPrivileges(t *testing.T) {
	dir, err := os.MkdirTemp("", "unprivileged")
	if err != nil {
		t.Fatal(err)
	}
	defer os.RemoveAll(dir)
	self, _ := os.Executable()
	setUp := testenv.Command(t, "sh", "-ec", `cp "$1" "$3/textar-agent"; cp "$2"/* "$3"; cd "$3"
		printf 'version: 1\nsignatures: {require: none}\n' >open.yaml
		for owner in root 4321; do printf '{"format":"textar/1"}\n{"filename":"a","owner":["%s"]}\n' $owner >$owner.textar; done
		chmod -R a+rwX .`, "sh", self, exampleDir, dir)
	if out, err := setUp.CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	for _, tt := range []struct {
		args, says string
		code       int
	}{
		{"--policy policy.yaml --root new --scripts host web.textar", "Hello from finish.sh", exitOK},
		{"--policy open.yaml --root new root.textar", "1 path created", exitOK},
		{"--policy open.yaml --root new 4321.textar", "only root can give it another user", exitRefused},
		{"--policy open.yaml --dry-run 4321.textar", "4321", exitOK},
	} {
		cmd := testenv.Command(t, filepath.Join(dir, "textar-agent"), strings.Fields(tt.args)...)
		if cmd.Dir, cmd.Env = dir, []string{"TMPDIR=" + dir, "GOCOVERDIR=" + dir}; os.Geteuid() == 0 {
			cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: 65534, Gid: 65534}}
		}
		out, err := cmd.CombinedOutput()
		if cmd.ProcessState.ExitCode() != tt.code || !strings.Contains(string(out), tt.says) {
			t.Errorf("%s: %v\n%s", tt.args, err, out)
		}
	}
}
