package sshd

import (
	"cmp"
	"path"
	"slices"
	"strings"
)

// Settings are the directives that hold for one connection. Of several with
// one key, the first counts.
type Settings []Directive

// First returns the directive that decides one of the keys, if there is one.
func (s Settings) First(keys ...string) (Directive, bool) {
	for _, d := range s {
		if slices.ContainsFunc(keys, func(key string) bool { return strings.EqualFold(key, d.Key) }) {
			return d, true
		}
	}
	return Directive{}, false
}

// Value returns a key's first argument in lower case, or else fallback.
func (s Settings) Value(key, fallback string) string {
	if d, ok := s.First(key); ok {
		return strings.ToLower(d.Args[0])
	}
	return fallback
}

// All returns the arguments of a key whose lines add up, such as Port.
func (s Settings) All(key string) (args []string) {
	for _, d := range s {
		if strings.EqualFold(key, d.Key) {
			args = append(args, d.Args...)
		}
	}
	return args
}

// UsesPAM reports whether sshd has PAM check accounts and passwords.
func (s Settings) UsesPAM() bool { return s.Value("UsePAM", "no") == "yes" }

// The two names of one setting. Before OpenSSH 8.7, either turned it on.
const (
	KbdInteractive    = "KbdInteractiveAuthentication"
	ChallengeResponse = "ChallengeResponseAuthentication"
)

// PromptsThroughPAM reports whether the keyboard-interactive method is on, by
// which PAM asks for a password whatever PasswordAuthentication says.
func (s Settings) PromptsThroughPAM() bool {
	d, set := s.First(KbdInteractive, ChallengeResponse)
	return s.UsesPAM() && (!set || d.Is("yes"))
}

// Methods returns the ways to log in: each is a list of methods that must all succeed.
func (s Settings) Methods() [][]string {
	d, set := s.First("AuthenticationMethods")
	if !set || d.Is("any") {
		return [][]string{{"publickey"}, {"password"}, {"keyboard-interactive"}}
	}
	var ways [][]string
	for _, list := range d.Args {
		var way []string
		for method := range strings.SplitSeq(list, ",") {
			method, _, _ = strings.Cut(method, ":")
			way = append(way, method)
		}
		ways = append(ways, way)
	}
	return ways
}

// Bars returns the keyword that shuts a user out, or "". A pattern that names
// hosts is taken to cover the connection if connection is set.
func (s Settings) Bars(user string, groups []string, connection bool) string {
	listed := func(key string, names ...string) bool {
		return slices.ContainsFunc(s.All(key), func(pattern string) bool {
			pattern, hosts, _ := strings.Cut(pattern, "@")
			return matches(pattern, names...) && (connection || cmp.Or(hosts, "*") == "*")
		})
	}
	switch {
	case listed("DenyUsers", user):
		return "DenyUsers"
	case s.All("AllowUsers") != nil && !listed("AllowUsers", user):
		return "AllowUsers"
	case listed("DenyGroups", groups...):
		return "DenyGroups"
	case s.All("AllowGroups") != nil && !listed("AllowGroups", groups...):
		return "AllowGroups"
	case s.Value("RefuseConnection", "no") == "yes":
		return "RefuseConnection"
	}
	return ""
}

// A KeyFile is a file in which sshd looks for a user's keys.
type KeyFile struct {
	// Path starts with a slash.
	Path string
	// Shared says that sshd reads the same file for every user.
	Shared bool
	// InHome says that the file is in the user's home, in a directory that is not
	// meant for other users' keys as well.
	InHome bool
}

// KeyFiles returns a user's files in order. With no uid, it leaves out those
// that are named after it.
func (s Settings) KeyFiles(user, uid, home string) (files []KeyFile) {
	d, set := s.First("AuthorizedKeysFile")
	if !set {
		d.Args = []string{".ssh/authorized_keys", ".ssh/authorized_keys2"}
	}
	tokens := strings.NewReplacer("%%", "%", "%h", home, "%u", user, "%U", uid)
	for _, pattern := range d.Args {
		if rest, ok := strings.CutPrefix(pattern, "~/"); ok {
			// sshd puts in the home of root, who runs it, whoever logs in.
			if pattern = "/root/" + rest; home == "/root" {
				pattern = rest
			}
		}
		name := tokens.Replace(pattern)
		shared := path.IsAbs(name) && name == strings.ReplaceAll(pattern, "%%", "%")
		// A chrooted user often has the home /, which every path lies beneath.
		central := path.IsAbs(pattern) && (home == "/" || !strings.Contains(path.Dir(pattern), "%"))
		if !path.IsAbs(name) {
			name = path.Join("/", home, name)
		}
		if name = path.Clean(name); name != "/" && pattern != "none" && (uid != "" || !strings.Contains(pattern, "%U")) {
			files = append(files, KeyFile{name, shared, !central && strings.HasPrefix(name, strings.TrimSuffix(home, "/")+"/")})
		}
	}
	return files
}
