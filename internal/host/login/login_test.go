package login

import (
	"cmp"
	"fmt"
	"io/fs"
	"strings"
	"testing"
	"testing/fstest"
	"time"
)

// fakeRoot holds files that belong to root. The content "secret" cannot be read.
type fakeRoot struct{ fstest.MapFS }

func (r fakeRoot) ReadFile(name string) ([]byte, error) {
	data, err := r.MapFS.ReadFile(name)
	if string(data) == "secret" {
		return nil, fs.ErrPermission
	}
	return data, err
}

func (r fakeRoot) Glob(pattern string) []string {
	names, _ := r.MapFS.Glob(pattern)
	return names
}

func (r fakeRoot) Stat(name string) (fs.FileMode, string, string, bool) {
	return 0o755, "root", "root", r.MapFS[name] != nil
}

func (r fakeRoot) Unknown(string) bool { return false }

func (r fakeRoot) Executable(name string) bool { return r.MapFS[name] != nil }

const (
	testKey  = "ssh-ed25519 AAAAC3NzaC1lZDI1NTE5AAAAIDtqJ7zOtqQtYqOo0CpvDXNlMhV3HeJDpjrASKGLWdop"
	config   = "etc/ssh/sshd_config"
	keysFile = "home/u/.ssh/authorized_keys"
)

// surveyWith surveys a root whose user u has a key and a password, with one file changed.
func surveyWith(name, content string) *Report {
	root := fakeRoot{fstest.MapFS{}}
	for name, content := range map[string]string{
		"etc/passwd": "u:x:1000:1000::/home/u:/bin/sh\n", "etc/shadow": "u:$6$a$b:1::::::\n", "etc/group": "u:x:1000:\nops:x:5:u\n",
		"bin/sh": "", "usr/sbin/sshd": "", "usr/bin/sudo": "", "usr/bin/doas": "", config: "", keysFile: testKey,
	} {
		root.MapFS[name] = &fstest.MapFile{Data: []byte(content)}
	}
	root.MapFS[name] = &fstest.MapFile{Data: []byte(content)}
	return Survey(root, time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC), false)
}

func TestWaysIn(t *testing.T) {
	for _, c := range []struct{ file, content, ways, note string }{
		{config, "", "key password", ""},
		{config, "passwordauthentication=no # why", "key", ""},
		{config, "Match Group ops\nPasswordAuthentication no\nMatch all\nPubkeyAuthentication no", "", "PubkeyAuthentication"},
		{config, "PasswordAuthentication no\nMatch User u Address 10.*\nPasswordAuthentication yes", "key password", "where the connection"},
		{config, "AllowUsers u@10.*", "key password", "where the connection"},
		{config, "AllowUsers v\nAllowUsers u", "key password", ""},
		{config, "AllowUsers u\nMatch User u\nAllowUsers v", "", "AllowUsers"},
		{config, "DenyGroups o?s", "", "DenyGroups"},
		{config, "AuthenticationMethods publickey,publickey", "", "AuthenticationMethods"},
		{config, "AuthenticationMethods publickey,password", "key+password", ""},
		{config, "TrustedUserCAKeys /etc/ca", "key certificate password", ""},
		{config, "AuthorizedKeysFile none", "password", "does not list it"},
		{config, "ForceCommand internal-sftp", "key password", "ForceCommand"},
		{config, "Include sshd_config", "key password", ""},
		{config, "PasswordAuthentication false", "", "will not start"},
		{config, "PermitRootLogin true", "", "will not start"},
		{config, "AllowUser u", "", "will not start"},
		{config, "Match User v\nPort 2", "", "will not start"},
		{config, "AuthorizedKeysFile2 a\nUseDNS no\nVendorsOwn yes", "key password", ""},
		{keysFile, "cert-authority " + testKey, "certificate password", ""},
		{keysFile, `command="a b" ` + testKey, "password", "fixed command"},
		{keysFile, "ssh-rsa AAAA", "password", "damaged"},
		{"etc/shadow", "u:!$6$a$b:1::::::", "", "locked account"},
		{"etc/shadow", "u::1::::::", "key", "empty"},
		{"etc/shadow", "u:$6$a$b:1:::::99999:", "key password", ""},
		{"etc/ssh/sshd_not_to_be_run", "", "", ""},
	} {
		a := surveyWith(c.file, c.content).Accounts[0]
		if notes := strings.Join(a.Notes, "\n"); strings.Join(a.SSH, " ") != c.ways || !strings.Contains(notes, c.note) || c.note == "" && notes != "" {
			t.Errorf("with %q, got %+v", c.content, a)
		}
	}
}

func TestRights(t *testing.T) {
	for rules, want := range map[string]Right{
		"%ops ALL=(ALL:ALL) ALL":                    WithPassword,
		"#1000 ALL = NOPASSWD : ALL # why":          WithoutPassword,
		"u ALL=NOPASSWD:ALL\n%u ALL=(ALL) ALL":      WithPassword,
		"u ALL=NOPASSWD: /bin/ls, \\\n PASSWD: ALL": WithPassword,
		"Defaults:u !authenticate\nu ALL=ALL":       WithoutPassword,
		"u ALL=(www, db) ALL":                       SomeCommands,
		"u ALL=/bin/echo ALL":                       SomeCommands,
		"ALL, !u ALL=ALL":                           "",
		"# u ALL=ALL":                               "",
		"User_Alias A = A\nA ALL=ALL":               "",
		"@include sudoers":                          "",
		"permit nopass :ops":                        WithoutPassword,
		"permit u as root":                          WithPassword,
		"permit u cmd ls":                           SomeCommands,
		"permit v as u":                             "",
		"permit :ops\ndeny u":                       "",
	} {
		file := "etc/sudoers"
		if strings.HasPrefix(rules, "permit") {
			file = "etc/doas.conf"
		}
		if a := surveyWith(file, rules).Accounts[0]; cmp.Or(a.Sudo, a.Doas) != want {
			t.Errorf("with %q, got %+v", rules, a)
		}
	}
}

func TestAnUnreadableFileIsACaveat(t *testing.T) {
	if r := surveyWith("etc/shadow", "secret"); !r.Partial || !strings.Contains(fmt.Sprint(r.Caveats), "without privileges") {
		t.Errorf("got %+v", r)
	}
}

func FuzzSurvey(f *testing.F) {
	f.Add("Match User u\nInclude *\nAuthenticationMethods a,b\nAuthorizedKeysFile %h/%U")
	f.Add("User_Alias A = u\nA ALL=(ALL) NOPASSWD: ALL\n@includedir /")
	f.Fuzz(func(_ *testing.T, text string) {
		for _, name := range []string{config, keysFile, "etc/sudoers", "etc/doas.conf", "etc/passwd", "etc/shadow", "etc/group"} {
			surveyWith(name, text)
		}
	})
}
