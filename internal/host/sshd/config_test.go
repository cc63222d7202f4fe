package sshd

import (
	"fmt"
	"io/fs"
	"maps"
	"path"
	"slices"
	"strings"
	"testing"
	"testing/fstest"
)

// files is a root, or the files of a plan, by their names.
type files map[string]string

func (f files) ReadFile(name string) ([]byte, error) {
	text, ok := f[name]
	if !ok {
		return nil, fs.ErrNotExist
	}
	return []byte(text), nil
}

func (f files) Glob(pattern string) []string {
	return slices.DeleteFunc(slices.Sorted(maps.Keys(f)), func(name string) bool {
		matches, _ := path.Match(pattern, name)
		return !matches
	})
}

func (f files) Planned(pattern string) []string { return f.Glob(pattern) }

func configOf(text string) *Config { return Read(files{MainFile: text}) }

// forAnn returns the settings of ann, who is in the groups ann and ops.
func forAnn(c *Config, connection bool) Settings {
	return c.For("ann", []string{"ann", "ops"}, connection)
}

func TestLines(t *testing.T) {
	for line, want := range map[string][]string{
		"Key a":                 {"a"},
		" \tKEY \t A  b\r\n":    {"A", "b"},
		"Key=a":                 {"a"},
		"Key = a=b":             {"a=b"},
		`Key "a b" c"d e"`:      {"a b", "cd e"},
		`Key 'a "b' c\ d\\ e\f`: {`a "b`, `c d\`, `e\f`},
		`Key a#b "#c" # d`:      {"a#b", "#c"},
		"Key a\nOther\nKey b":   {"a", "b"},
		"#Key a\n # Key b":      nil,
		"Key\nKey=\nKey # why":  nil,
	} {
		if got := configOf(line).Global().All("key"); !slices.Equal(got, want) {
			t.Errorf("%q gives %q, want %q", line, got, want)
		}
	}
}

func TestIncludes(t *testing.T) {
	const dir = "etc/ssh/d/"
	for name, c := range map[string]struct {
		root files
		want string
	}{
		"in place, and sorted":   {files{MainFile: "Key 1\nInclude /etc/ssh/d/*\nKey 4", dir + "b": "Key 3", dir + "a": "Key 2"}, "1 2 3 4"},
		"several, and relative":  {files{MainFile: "Include d/b missing d/a", dir + "a": "Key a", dir + "b": "Key b"}, "b a"},
		"nested":                 {files{MainFile: "Include d/a", dir + "a": "Include d/b", dir + "b": "Key b"}, "b"},
		"no hidden file by *":    {files{MainFile: "Include d/*", dir + ".a": "Key a"}, ""},
		"a hidden file by name":  {files{MainFile: "Include d/.a", dir + ".a": "Key a"}, "a"},
		"a block ends with it":   {files{MainFile: "Include d/a\nKey 1", dir + "a": "Match User bob\nKey bob"}, "1"},
		"inside another's block": {files{MainFile: "Match User bob\nInclude d/a", dir + "a": "Key a\nMatch all\nKey b\nMatch User ann\nKey c"}, ""},
		"the vendor's file":      {files{vendorFile: "Key vendor"}, "vendor"},
		"an empty main file":     {files{MainFile: "", vendorFile: "Key vendor"}, ""},
	} {
		config := Read(c.root)
		if got := strings.Join(forAnn(config, false).All("Key"), " "); got != c.want || !config.Found {
			t.Errorf("%s: got %q, want %q", name, got, c.want)
		}
	}
	if Read(files{}).Found {
		t.Error("an empty root has a configuration")
	}
	if n := len(configOf("Key a\nInclude sshd_config sshd_config").Directives); n != maxFiles {
		t.Errorf("a loop was read %d times", n)
	}
}

func TestDirectivesKnowTheirPlace(t *testing.T) {
	c := Read(files{MainFile: "Port 1\nInclude a\nMatch User bob\nInclude b", "etc/ssh/a": "# ours\n  UsePAM yes", "etc/ssh/b": ""})
	if d, _ := c.Global().First("usepam"); d.File != "etc/ssh/a" || d.Line != "UsePAM yes" || d.Above != "# ours" {
		t.Errorf("got %+v", d)
	}
	if want := map[string]int{MainFile: 0, "etc/ssh/a": 1}; !maps.Equal(c.Starts, want) {
		t.Errorf("the files start at %v", c.Starts)
	}
}

func TestMatch(t *testing.T) {
	const always, never, someConnections = "true true", "false false", "false true"
	for criteria, want := range map[string]string{
		"all": always, "User ann": always, "user=bob,a?n": always, "Group o*": always, "User ann Group ops": always, "Address *": always,
		"User Ann": never, "User an": never, "User [a]nn": never, "User *,!ann": never, "User !bob": never,
		"Group ann,!ops": never, "User ann Group dev": never, "Invalid-User": never, "User bob Address 10.*": never,
		"Address 10.*": someConnections, "User ann LocalPort 2222": someConnections,
	} {
		c := configOf("Key global\nMatch " + criteria + "\nKey block")
		if got := fmt.Sprint(forAnn(c, false).Value("Key", "") == "block", forAnn(c, true).Value("Key", "") == "block"); got != want {
			t.Errorf("Match %s holds: %s, want %s", criteria, got, want)
		}
	}
}

func TestWhichLineWins(t *testing.T) {
	for _, c := range []struct{ config, key, want string }{
		{"", "Banner", "unset"},
		{"Banner A\nBanner b", "Banner", "a"},
		{"Banner a\nMatch User ann\nBanner b\nMatch Group ops\nBanner c", "Banner", "b"},
		{"Banner a\nMatch User bob\nBanner b", "Banner", "a"},
		{"Banner a\nMatch all\nBanner b\nMatch User ann\nBanner c", "Banner", "b"},
		{"UsePAM no\nMatch all\nUsePAM yes", "UsePAM", "no"},
	} {
		if got := forAnn(configOf(c.config), false).Value(c.key, "unset"); got != c.want {
			t.Errorf("%q gives %q, want %q", c.config, got, c.want)
		}
	}
}

func TestBars(t *testing.T) {
	for config, want := range map[string]string{
		"":                                   ",",
		"AllowUsers bob a*":                  ",",
		"AllowUsers bob":                     "AllowUsers,AllowUsers",
		"AllowUsers ann\nDenyUsers ann":      "DenyUsers,DenyUsers",
		"AllowUsers ann\nAllowGroups dev":    "AllowGroups,AllowGroups",
		"AllowGroups ann\nDenyGroups ops":    "DenyGroups,DenyGroups",
		"AllowUsers ann@10.*":                "AllowUsers,",
		"DenyUsers ann@10.*":                 ",DenyUsers",
		"DenyUsers ann@*":                    "DenyUsers,DenyUsers",
		"Match User *\nRefuseConnection yes": "RefuseConnection,RefuseConnection",
	} {
		s, groups := forAnn(configOf(config), false), []string{"ann", "ops"}
		if got := s.Bars("ann", groups, false) + "," + s.Bars("ann", groups, true); got != want {
			t.Errorf("%q gives %q, want %q", config, got, want)
		}
	}
}

func TestMethods(t *testing.T) {
	const usual = "[[publickey] [password] [keyboard-interactive]]"
	for config, want := range map[string]string{
		"": usual, "AuthenticationMethods any": usual,
		"AuthenticationMethods publickey,keyboard-interactive:pam password": "[[publickey keyboard-interactive] [password]]",
	} {
		if got := fmt.Sprint(configOf(config).Global().Methods()); got != want {
			t.Errorf("%q gives %s", config, got)
		}
	}
	for config, want := range map[string]bool{
		"UsePAM yes": true, KbdInteractive + " yes": false, "UsePAM yes\n" + ChallengeResponse + " no": false,
		"UsePAM yes\n" + KbdInteractive + " yes\n" + ChallengeResponse + " no": true,
	} {
		if configOf(config).Global().PromptsThroughPAM() != want {
			t.Errorf("with %q, want %v", config, want)
		}
	}
}

func TestKeyFiles(t *testing.T) {
	for _, c := range []struct {
		setting, uid, home string
		want               []KeyFile
	}{
		{"", "7", "/h", []KeyFile{{Path: "/h/.ssh/authorized_keys", InHome: true}, {Path: "/h/.ssh/authorized_keys2", InHome: true}}},
		{"none", "7", "/h", nil},
		{"%h/k /k/%u-%U", "7", "/h", []KeyFile{{Path: "/h/k", InHome: true}, {Path: "/k/ann-7"}}},
		{"/k/%U k", "", "/h", []KeyFile{{Path: "/h/k", InHome: true}}},
		{"/k/%%u", "7", "/h", []KeyFile{{Path: "/k/%u", Shared: true}}},
		{"../k", "7", "/home/ann", []KeyFile{{Path: "/home/k"}}},
		{"/k/%u", "7", "/", []KeyFile{{Path: "/k/ann"}}},
		{"/h/%u", "7", "/h", []KeyFile{{Path: "/h/ann"}}},
		{"~/k", "7", "/h", []KeyFile{{Path: "/root/k", Shared: true}}},
		{"~/k", "0", "/root", []KeyFile{{Path: "/root/k", InHome: true}}},
	} {
		if got := configOf("AuthorizedKeysFile "+c.setting).Global().KeyFiles("ann", c.uid, c.home); !slices.Equal(got, c.want) {
			t.Errorf("%q in %s gives %+v", c.setting, c.home, got)
		}
	}
}

func TestFault(t *testing.T) {
	const in = " in /etc/ssh/sshd_config "
	for config, want := range map[string]string{
		"UsePAM YES\nPermitRootLogin without-password\nVendorsOwn a": "",
		"Match User a\nX11Forwarding no\nMatch all\nPort 2":          "",
		"Match User a\nport=2":     "port" + in + "may not stand in a Match block",
		"UsePAM on":                "UsePAM" + in + "must be yes or no",
		"PermitRootLogin never":    "PermitRootLogin" + in + "must be yes, no, prohibit-password or forced-commands-only",
		"PasswordAuthenticaton no": "PasswordAuthenticaton" + in + "is misspelt",
	} {
		if got := configOf(config).Fault(); got != want {
			t.Errorf("%q gives %q, want %q", config, got, want)
		}
	}
}

func TestSplitKey(t *testing.T) {
	for line, want := range map[string]KeyLine{
		" ssh-ed25519\tAAAA  ann's key \r\n":      {Type: "ssh-ed25519", Material: "AAAA", Comment: "ann's key"},
		"sk-new@example.org AAAA":                 {Type: "sk-new@example.org", Material: "AAAA"},
		"no-pty ecdsa-sha2-nistp256 AAAA":         {Options: "no-pty", Type: "ecdsa-sha2-nistp256", Material: "AAAA"},
		`command="a \" ssh-rsa B" ssh-rsa AAAA c`: {Options: `command="a \" ssh-rsa B"`, Type: "ssh-rsa", Material: "AAAA", Comment: "c"},
		`command="open ssh-rsa AAAA`:              {},
		"no-pty restrict ssh-rsa AAAA":            {},
		"# ssh-rsa AAAA":                          {},
		"":                                        {},
	} {
		if got := SplitKey(line); got != want {
			t.Errorf("%q gives %+v", line, got)
		}
	}
}

func TestPlannedFilesJoinTheRoots(t *testing.T) {
	root := fstest.MapFS{"d/a": {}, "d/c": {}, "other": {}}
	if got := PlannedFiles(root, files{"d/b": "", "d/c": ""}).Glob("d/*"); !slices.Equal(got, []string{"d/a", "d/b", "d/c"}) {
		t.Errorf("got %q", got)
	}
}

// systemd's links for running units lead nowhere.
func TestRunningNeedsOnlyTheLink(t *testing.T) {
	root := fstest.MapFS{"run/systemd/units/invocation:ssh.service": {Mode: fs.ModeSymlink, Data: []byte("0123")}}
	if !Running(root, "ssh.service") || Running(root, "sshd.service") {
		t.Error("only ssh.service is running")
	}
}
