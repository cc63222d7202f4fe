package network

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"os"
	"path"
	"slices"
)

// addNetplan hands a document to netplan whole.
func (p *Plan) addNetplan(doc *Document) error {
	s := p.system
	if !s.Netplan {
		var errs []error
		for _, err := range doc.NetplanOnly {
			errs = append(errs, err)
		}
		return errors.Join(errs...)
	}
	p.netplan, p.Source = true, p.Source+", through netplan"
	links, _ := doc.Config.links(p.cards)
	if err := p.checkCards(doc.Config, links, signed); err != nil {
		return err
	}
	for _, l := range links {
		p.Summary = append(p.Summary, l.describe())
		if l.Rename != "" {
			p.renamed = append(p.renamed, filter(l.cards, func(c Card) bool { return c.Name != l.Rename })...)
		}
	}
	for _, other := range doc.others {
		p.Summary = append(p.Summary, other.section+" "+(&link{Device: other.Device}).describe())
		if other.section == "wifis" && !hasProgram(s.root, "wpa_supplicant") {
			p.warn("Wi-Fi will not come up, since this root has no wpa_supplicant; install it in the image")
		}
	}
	if daemon := cmp.Or(doc.renderer, Networkd); s.installed(daemon.unit()) {
		p.daemons = []Daemon{daemon}
	} else {
		p.warn("the network will not come up: netplan writes this document for %s, which this root does not have", daemon)
	}
	p.Files = append(p.Files, File{Path: netplanFile, Content: append([]byte(signed.header()), doc.netplan...), Mode: 0o600})
	return nil
}

// netplanFile is where a signed document goes that needs netplan.
const netplanFile = netplanDir + "/90-textar-signed-network.yaml"

// CheckWithNetplan has the running system's netplan read the document on its
// own, if the plan hands it one. A file that netplan refuses would keep it from
// configuring anything, so this comes before the files are written.
func (p *Plan) CheckWithNetplan(ctx context.Context, run Exec) error {
	i := slices.IndexFunc(p.Files, func(f File) bool { return f.Path == netplanFile && !f.Remove })
	if i < 0 {
		return nil
	}
	dir, err := os.MkdirTemp("/run", "textar-netplan") // /tmp may not be mounted yet
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	if err := os.MkdirAll(path.Join(dir, netplanDir), 0o700); err != nil {
		return err
	}
	if err := os.WriteFile(path.Join(dir, netplanFile), p.Files[i].Content, 0o600); err != nil {
		return err
	}
	// This command exits with 0 on a mistake too, but then prints no configuration.
	out, err := run(ctx, "netplan", "get", "--root-dir", dir)
	if err == nil && !bytes.Contains(out, []byte("network:")) {
		return errors.New("netplan refuses the document, and the network is as it was")
	}
	return err
}
