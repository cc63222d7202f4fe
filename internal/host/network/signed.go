package network

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"os"
	"path"
	"slices"

	"github.com/textaragent/textar-agent/internal/text/yamldoc"
)

// MediaType is the type of a bundle's entry that holds a [Document].
const MediaType = "text/x-network-config"

// A Document is a signed network-config. Unlike an unsigned one, it may use
// keys that the model has no place for, and is then handed to netplan whole.
type Document struct {
	// Config holds as much of the document as the model can.
	Config *Config
	// NetplanOnly has an error for each key beyond the model, fit for a root
	// that has no netplan.
	NetplanOnly []*Error
	// Warnings are those of Config, with their places. They open [Document.Remarks].
	Warnings []*Error

	others   []otherDevice
	renderer Daemon
	netplan  []byte // the document as a netplan file, if it needs to be one
}

// An otherDevice is of a kind that only netplan knows. The settings that all
// kinds share are read, so that they are checked and can be shown.
type otherDevice struct {
	Device
	section string
}

// ParseSigned is like [Parse], for a document whose author is trusted and can
// mend it. It drops nothing: a key that nothing knows is an error.
func ParseSigned(data []byte) (*Document, error) {
	r := &reader{signed: true}
	body := r.document(r.open(data))
	doc := &Document{Config: &r.config, Warnings: r.warnings, others: r.others, renderer: r.renderer}
	if len(r.beyond) == 0 {
		_, err := r.result()
		return doc, err
	}
	for _, key := range r.beyond {
		doc.NetplanOnly = append(doc.NetplanOnly, errorAt(key, "can only be carried out by netplan, which this root does not have; install it in the image, or remove the key"))
	}
	err := errors.Join(append(r.errs, r.lax...)...)
	if err == nil {
		// Bonds, bridges and VLANs may stand on the other devices.
		all := Config{Devices: slices.Clone(r.config.Devices)}
		for _, other := range r.others {
			all.Devices = append(all.Devices, other.Device)
		}
		err = all.Validate()
	}
	if err != nil {
		return doc, err
	}
	// Netplan refuses merges and nulls, so a device with no settings becomes an empty mapping.
	doc.netplan, err = body.Flatten("network", "ethernets", "bonds", "bridges", "access-points", "dummy-devices")
	return doc, errors.Join(append(r.errs, err)...)
}

// Describe returns a line for each device, as far as that needs no root.
func (d *Document) Describe() (lines []string) {
	for _, device := range d.Config.Devices {
		lines = append(lines, (&link{Device: device}).describe())
	}
	for _, other := range d.others {
		lines = append(lines, other.section+" "+(&link{Device: other.Device}).describe())
	}
	return lines
}

// Remarks returns the warnings about a document that hold for any root.
func (d *Document) Remarks() []string {
	remarks := slices.Clone(d.Config.Warnings)
	switch {
	case d.Config.Disabled || len(d.NetplanOnly) > 0:
	case len(d.Config.Devices) == 0:
		remarks = append(remarks, "the document defines no device, so it configures nothing")
	case !d.Config.addressed():
		remarks = append(remarks, "the document gives no device an address, so the machine will not be reachable")
	}
	return remarks
}

// otherSection reads the devices of a kind that the model lacks.
func (r *reader) otherSection(section string, v yamldoc.Value) {
	devices := r.definitions(v)
	if len(devices) > 0 {
		r.netplanOnly(v)
	}
	if !r.signed {
		return
	}
	for _, p := range devices {
		other := otherDevice{Device{ID: readID(p.Key), Line: p.Key.Line}, section}
		other.Match.Name = other.ID
		known := r.v2Settings(&other.Device)
		if section == "wifis" {
			r.v2Card(known, &other.Device)
			known.with("regulatory-domain wakeonwlan", ignore)["access-points"] = checkAccessPoints
			need(p.Value, "access-points")
		} else {
			// The keys of tunnels and the like are many, and netplan checks them.
			for _, field := range p.Value.PairsFunc(func(_, _ yamldoc.Pair) {}) {
				if known[field.Key.Raw()] == nil {
					known[field.Key.Raw()] = ignore
				}
			}
		}
		r.fields(p.Value, true, known)
		r.others = append(r.others, other)
	}
}

// checkAccessPoints finds the passwords that netplan would refuse at boot.
func checkAccessPoints(v yamldoc.Value) {
	for _, p := range v.Pairs() {
		if password := lookup(p.Value, "password"); password.Given() {
			if n := len(password.Text()); n < 8 || n > 64 {
				password.Fail("must have 8 to 63 characters, or be 64 hexadecimal digits")
			}
		}
	}
}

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
	if err := p.checkCards(links, signed); err != nil {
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
