package layout

import (
	"io/fs"
	"path"
	"strings"
	"time"

	"github.com/textaragent/textar-agent/internal/files/rootfs"
	"github.com/textaragent/textar-agent/policy"
	"github.com/textaragent/textar-agent/verify"
)

// A Source is the entry that asked for a file.
type Source interface {
	// Grant is the authority of the entry's signers.
	Grant() policy.Grant
	// Label names the entry, and Line is its line in the bundle.
	Label() string
	Line() int
	// IsJob reports whether the policy itself asks for the file. Its rules for
	// the files of a bundle then do not apply.
	IsJob() bool
}

// A File is one path that an entry wants brought into line. The fields mean
// what they do in dispatch.File.
type File struct {
	Source Source
	Line   int

	Path    string
	Content rootfs.Content
	Edit    func(old []byte) ([]byte, error)
	Append  []byte // the text that Edit adds, if that is what it does
	Target  string

	Owner, Group string
	ACLPosix     []string
	ACLNFSv4     []string
	Xattrs       map[string]string
	ModTime      time.Time
	Expect, Mode fs.FileMode

	Kind                      rootfs.Kind
	HasMode, Override, Secret bool
}

// LinkEnd returns the name that a link points at, going by the text alone.
func LinkEnd(link, target string) (name string, inside bool) {
	if path.IsAbs(target) {
		return path.Join(".", path.Clean(target)), true
	}
	name = path.Join(path.Dir(link), target)
	return name, name != ".." && !strings.HasPrefix(name, "../")
}

// Unlimited reports whether as many keys as the policy's threshold are among
// the signers and may sign anything.
func Unlimited(pol *policy.Policy, signers []*verify.Key) bool {
	n := 0
	for _, key := range signers {
		if !pol.Limited(key) {
			n++
		}
	}
	return n >= max(pol.Signatures.Threshold, 1)
}
