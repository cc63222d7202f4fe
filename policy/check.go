package policy

import (
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strings"
	"time"

	"github.com/textaragent/textar-agent/textar"
)

// CheckPath applies files.allow and files.deny to a path from the root. Ask it
// about both the name in the bundle and the place where that really lands.
func (p *Policy) CheckPath(name string) error {
	for _, glob := range p.Files.Deny {
		if matchTree(glob, name) {
			return fmt.Errorf("the policy's files.deny forbids %q; write elsewhere, or change that rule", glob)
		}
	}
	if !matchAnyPath(p.Files.Allow, name) {
		return errors.New("the path is outside the policy's files.allow; write elsewhere, or add it there")
	}
	return nil
}

// CheckLink applies files.deny to a link at a path from the root. A link that
// stands for a directory above a denied path would give that path another name.
// Only the parts of a glob before its first ** count.
func (p *Policy) CheckLink(name string) error {
	depth := strings.Count(name, "/") + 1
	for _, glob := range p.Files.Deny {
		for spelling := range spellings(glob) {
			parts := strings.Split(spelling, "/")
			if len(parts) > depth && !slices.Contains(parts[:depth], everyPath) && matchPath(strings.Join(parts[:depth], "/"), name) {
				return fmt.Errorf("a link here would lead around %q in the policy's files.deny; make it a directory, or change that rule", glob)
			}
		}
	}
	return nil
}

// CheckMode applies files.setuid to a mode, which has fs.ModeDir set for a
// directory. On a directory the set-group-id bit grants no privilege, and is
// always allowed.
func (p *Policy) CheckMode(mode fs.FileMode) error {
	const refusal = "the mode has the %s bit, which the policy's files.setuid forbids; drop the bit, or set files.setuid: true"
	switch {
	case p.Files.Setuid:
		return nil
	case mode&fs.ModeSetuid != 0:
		return fmt.Errorf(refusal, "set-user-id")
	case mode&fs.ModeSetgid != 0 && !mode.IsDir():
		return fmt.Errorf(refusal, "set-group-id")
	}
	return nil
}

// CheckXattr applies files.xattr_namespaces to an attribute's full name.
func (p *Policy) CheckXattr(name string) error {
	if namespace, _, ok := strings.Cut(name, "."); ok && slices.Contains(p.Files.XattrNamespaces, namespace) {
		return nil
	}
	return fmt.Errorf("the attribute %q is outside the policy's files.xattr_namespaces; drop it, or add its namespace there", name)
}

// CheckSkip applies entries.skip to an entry of the type skip.
func (p *Policy) CheckSkip() error {
	if p.Entries.RejectSkip {
		return errors.New("the policy rejects skip entries (entries.skip: reject); remove the entry, or set entries.skip: allow")
	}
	return nil
}

// CheckType applies handlers.allow to a media type. Whether a type outside it
// refuses the bundle or is passed over is up to [Entries.RejectUnhandled].
func (p *Policy) CheckType(mediaType string) error {
	if !matchAnyType(p.Handlers.Allow, mediaType) {
		return fmt.Errorf("the type %q is outside the policy's handlers.allow; remove the entry, or add the type there", mediaType)
	}
	return nil
}

// CheckFreshness refuses a bundle that has expired, that is older than
// signatures.not_before, or whose audience is not the policy's. Refusing a bundle
// older than the last one applied takes state, and is left to the caller.
func (p *Policy) CheckFreshness(c textar.Control, now time.Time) error {
	var expired error
	if !c.Expires.IsZero() && now.After(c.Expires) {
		expired = fmt.Errorf("the bundle expired at %s (its expires field), and the clock says %s; pack and sign it again, or set the clock",
			c.Expires.UTC().Format(time.RFC3339), now.UTC().Format(time.RFC3339))
	}
	return errors.Join(expired, p.checkDate(c.CreationDate), p.checkAudience(c.Audience))
}

func (p *Policy) checkAudience(audience string) error {
	switch want := p.Signatures.Audience; {
	case audience == want, want == "" && p.anyAudience:
		return nil
	case want == "":
		return errors.New("the bundle names an audience and the policy has no signatures.audience; set that if the bundle is meant for this machine")
	case audience == "":
		return fmt.Errorf("the bundle names no audience, and the policy's signatures.audience is %q; pack it with that --audience", want)
	default:
		return fmt.Errorf("the bundle is meant for another audience than the policy's signatures.audience, %q; use the bundle packed for this one", want)
	}
}
