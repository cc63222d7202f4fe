package archive

import (
	"bytes"
	"fmt"

	"github.com/textaragent/textar-agent/textar"
)

func isTextar(head []byte) bool {
	return bytes.HasPrefix(bytes.TrimPrefix(head, []byte("\ufeff")), []byte(`{"format":"textar/`))
}

// readTextar passes over signatures: whoever vouches for the whole archive
// vouches for its entries.
func readTextar(c *collector, data []byte) error {
	// Entries are decoded from data when they are read, so it all stays in memory.
	if err := c.spend(int64(len(data))); err != nil {
		return err
	}
	if c.opt.MaxEntries <= 0 {
		return ErrTooManyEntries
	}
	b, err := textar.Parse(bytes.TrimPrefix(data, []byte("\ufeff")), c.opt.MaxEntries)
	if err != nil {
		return err
	}
	if len(b.Unsupported) > 0 {
		return fmt.Errorf("it needs the feature %s, which this version does not know", quote(b.Unsupported[0]))
	}
	for _, w := range b.Warnings {
		c.warn("in the textar archive, %s", w)
	}
	if !b.Control.Expires.IsZero() || b.Control.Audience != "" {
		c.warn("the textar archive's own expires and audience have no effect; set them on the bundle that holds its files")
	}
	for _, e := range b.Entries {
		if err := c.count(); err != nil {
			return err
		}
		if e.Type.IsSignature() {
			continue
		}
		m := Member{
			Name: e.Name, Mode: e.Mode, HasMode: e.HasMode, Owner: e.Owner, Group: e.Group,
			ACLPosix: e.ACLPosix, ACLNFSv4: e.ACLNFSv4, Xattrs: e.Xattrs, Entry: e,
		}
		switch e.Type {
		case textar.TypeFile:
			m.Content = e
		case textar.TypeDir:
			m.Kind = Dir
		case textar.TypeSymlink:
			m.Kind, m.Target = Symlink, e.Target
		default:
			m.Kind = Entry
		}
		if err := c.add(m); err != nil {
			return err
		}
	}
	return nil
}
