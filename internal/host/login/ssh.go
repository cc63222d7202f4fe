package login

import (
	"crypto/rsa"
	"fmt"
	"path"
	"slices"
	"strings"

	"golang.org/x/crypto/ssh"

	"github.com/textaragent/textar-agent/internal/host/sshd"
)

func (s *survey) findSSHD() {
	s.config = sshd.Read(s.root)
	switch {
	case s.exists("etc/ssh/sshd_not_to_be_run"):
		s.caveat("/etc/ssh/sshd_not_to_be_run keeps sshd from starting")
	case s.has("sshd"):
		s.HasSSHD = true
	case s.has("dropbear"):
		s.HasSSHD = true
		s.caveat("the root has Dropbear, which is taken to act as OpenSSH's sshd would")
	case s.installs:
		s.HasSSHD = true
		s.caveat("the root has no sshd, so SSH works only if a package brings one")
	default:
		s.caveat("the root has no sshd")
	}
	if s.has("sshd") || s.installs {
		s.Fault = s.config.Fault()
	}
}

// addSSH fills in how a user gets in through sshd, and reports whether the user has keys.
func (s *survey) addSSH(a *Account, u user) (hasKeys bool) {
	// What sshd does may depend on the connection, so both extremes are tried.
	usual, special := s.trySSH(u, false), s.trySSH(u, true)
	if !slices.Equal(usual.ways, special.ways) {
		if len(special.ways) > len(usual.ways) {
			usual = special
		}
		usual.notes = append(usual.notes, "SSH depends on where the connection comes from")
	}
	if s.HasSSHD && s.Fault != "" {
		a.Notes = []string{"sshd will not start"}
	} else if s.HasSSHD {
		a.SSH, a.Notes = usual.ways, usual.notes
	}
	if strings.Contains(strings.Join(a.SSH, "+"), "key") {
		a.Keys, a.Imports = len(usual.keys), usual.imports
	}
	return usual.hasKeys
}

// An attempt is what sshd makes of one user.
type attempt struct {
	ways, notes []string
	// keys holds the keys that sshd accepts, and hasKeys counts the others too.
	keys                 map[string]bool
	imports              []string
	hasKeys, certificate bool
}

func (t *attempt) note(format string, args ...any) {
	if text := fmt.Sprintf(format, args...); !slices.Contains(t.notes, text) {
		t.notes = append(t.notes, text)
	}
}

func (s *survey) trySSH(u user, connection bool) attempt {
	settings := s.config.For(u.Name, u.groups, connection)
	t := s.readKeys(u, settings)
	if settings.Value("AuthorizedKeysCommand", "none") != "none" {
		s.caveat("sshd's AuthorizedKeysCommand may bring more keys")
	}
	t.certificate = t.certificate || settings.Value("TrustedUserCAKeys", "none") != "none"

	rootLogin := "yes"
	if u.UID == "0" {
		rootLogin = settings.Value("PermitRootLogin", "prohibit-password")
	}
	barred := settings.Bars(u.Name, u.groups, connection)
	switch {
	case rootLogin == "no", rootLogin == "forced-commands-only":
		barred = "PermitRootLogin"
	case barred == "" && s.config.Found && !settings.UsesPAM() && strings.HasPrefix(u.hash, "!"):
		t.note("without UsePAM, sshd takes the locked password for a locked account")
		return t
	}
	if barred != "" {
		t.note("sshd's %s turns it away", barred)
		return t
	}

	typed := rootLogin == "yes" && (u.hasPassword || u.hash == "" && settings.Value("PermitEmptyPasswords", "no") == "yes")
	credentials := map[string][]string{}
	if typed && settings.Value("PasswordAuthentication", "yes") == "yes" {
		credentials["password"] = []string{"password"}
	}
	if typed && settings.PromptsThroughPAM() {
		credentials["keyboard-interactive"] = []string{"password"}
	}
	if settings.Value("PubkeyAuthentication", "yes") == "yes" {
		if len(t.keys)+len(t.imports) > 0 {
			credentials["publickey"] = []string{"key"}
		}
		if t.certificate {
			credentials["publickey"] = append(credentials["publickey"], "certificate")
		}
	} else if t.hasKeys {
		t.note("sshd's PubkeyAuthentication is off")
	}
	t.findWays(settings.Methods(), credentials)
	if t.ways == nil && len(credentials) > 0 {
		t.note("it lacks something that sshd's AuthenticationMethods demands")
	}
	if forced := settings.Value("ForceCommand", "none"); forced != "none" && t.ways != nil {
		t.note("sshd's ForceCommand takes the place of its shell")
	}
	return t
}

// findWays keeps the lists of methods for which the user has every credential.
func (t *attempt) findWays(lists [][]string, credentials map[string][]string) {
	for _, methods := range lists {
		ways := credentials[methods[0]]
		if len(methods) > 1 {
			var all []string
			for _, method := range methods {
				if c := credentials[method]; c != nil {
					all = append(all, c[0])
				}
			}
			// No key counts twice.
			joined := strings.Join(all, "+")
			ways = nil
			if len(all) == len(methods) && (t.imports != nil || strings.Count(joined, "key") <= len(t.keys)) {
				ways = []string{joined}
			}
		}
		for _, way := range ways {
			if !slices.Contains(t.ways, way) {
				t.ways = append(t.ways, way)
			}
		}
	}
}

func (s *survey) readKeys(u user, settings sshd.Settings) attempt {
	t := attempt{keys: map[string]bool{}}
	home := path.Join("/", u.Home)
	files := settings.KeyFiles(u.Name, strings.TrimPrefix(u.UID, NewID), home)
	for _, file := range files {
		text := s.read(file.Path[1:])
		if inHome, ok := strings.CutPrefix(file.Path, home+"/"); ok && u.GID == NewID {
			text += "\n" + s.read("etc/skel/"+inHome)
		}
		if s.root.Unknown(file.Path[1:]) {
			text = ImportMark + file.Path
		}
		if !holdsKeys(text) {
			continue
		}
		t.hasKeys = t.hasKeys || !file.Shared
		if why := s.distrust(u, file.Path, settings.Value("StrictModes", "yes") == "yes"); why != "" {
			t.note("sshd ignores %s, as %s", file.Path, why)
			continue
		}
		for line := range strings.Lines(text) {
			t.addKey(strings.TrimSpace(line))
		}
	}
	usual := path.Join(home, ".ssh/authorized_keys")
	if !slices.ContainsFunc(files, func(f sshd.KeyFile) bool { return f.Path == usual }) && (holdsKeys(s.read(usual[1:])) || s.root.Unknown(usual[1:])) {
		t.hasKeys = true
		t.note("sshd ignores %s, as AuthorizedKeysFile does not list it", usual)
	}
	return t
}

func holdsKeys(text string) bool {
	for line := range strings.Lines(text) {
		if sshd.SplitKey(line).Material != "" || strings.HasPrefix(line, ImportMark) {
			return true
		}
	}
	return false
}

func (t *attempt) addKey(line string) {
	if id, ok := strings.CutPrefix(line, ImportMark); ok {
		t.imports = append(t.imports, id)
	}
	material := sshd.SplitKey(line).Material
	if material == "" {
		return
	}
	key, _, options, _, err := ssh.ParseAuthorizedKey([]byte(line))
	has := func(name string) bool {
		return slices.ContainsFunc(options, func(option string) bool { return strings.HasPrefix(strings.ToLower(option), name) })
	}
	switch {
	case err != nil:
		t.note("a key is damaged")
	case isObsolete(key):
		t.note("a key is DSA or under 1024 bits, which sshd refuses")
	case has("command="):
		t.note("a key may only run a fixed command")
	case has("cert-authority"):
		t.certificate = true
	default:
		t.keys[material] = true
		if has("from=") || has("expiry-time=") {
			t.note("a key is limited to certain addresses or dates")
		}
	}
}

func isObsolete(key ssh.PublicKey) bool {
	if plain, ok := key.(ssh.CryptoPublicKey); ok {
		if r, ok := plain.CryptoPublicKey().(*rsa.PublicKey); ok {
			return r.N.BitLen() < 1024
		}
	}
	return key.Type() == "ssh-dss"
}

// distrust says why sshd would not use a file of keys, or returns "". It opens
// the file as the user, and under StrictModes it checks the way up to the home.
func (s *survey) distrust(u user, file string, strict bool) string {
	// The file must be readable, and each directory searchable.
	need := 0o4
	for name := file; name != "/"; name, need = path.Dir(name), 0o1 {
		mode, owner, group, ok := s.root.Stat(name[1:])
		own := owner == u.Name || owner == u.UID || u.UID != NewID && s.uids[owner] == u.UID
		allowed := int(mode)
		if own {
			allowed >>= 6
		} else if slices.Contains(u.groups, group) {
			allowed >>= 3
		}
		switch {
		case !ok:
		case u.UID != "0" && allowed&need == 0:
			return "the user may not read " + name
		case strict && !own && s.uids[owner] != "0":
			return name + " belongs to " + owner
		// Debian lets the user's own group write, and others do not.
		case strict && (mode&0o002 != 0 || mode&0o020 != 0 && (group != u.Name || !s.exists("etc/debian_version"))):
			return "others may write to " + name
		}
		strict = strict && name != path.Join("/", u.Home)
	}
	return ""
}
