package network

import (
	"bytes"
	"errors"
	"slices"

	"gopkg.in/yaml.v3"

	"github.com/textaragent/textar-agent/internal/text/savedtext"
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
	r.document(r.open(data))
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
	if err == nil {
		doc.netplan, err = asNetplan(data)
	}
	return doc, err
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

// asNetplan returns a document with the "network" key around it and no other
// key beside that, as netplan requires.
func asNetplan(data []byte) ([]byte, error) {
	var body *yaml.Node
	for decoder := yaml.NewDecoder(bytes.NewReader(savedtext.UTF8(data))); body == nil; {
		var doc yaml.Node
		if err := decoder.Decode(&doc); err != nil {
			return nil, err
		}
		if len(doc.Content) > 0 && doc.Content[0].Kind == yaml.MappingNode {
			body = plainNode(doc.Content[0], "")
		}
	}
	for i := 0; i < len(body.Content); i += 2 {
		if body.Content[i].Value == "network" && body.Content[i+1].Kind == yaml.MappingNode {
			body = body.Content[i+1]
			break
		}
	}
	return yaml.Marshal(map[string]*yaml.Node{"network": body})
}

// plainNode copies a tree without its aliases, merges, comments and null
// values. Netplan refuses merges and nulls, and an anchor may stand outside
// the part that it gets. A device with no settings keeps an empty mapping.
// The key is the one under which n stands.
func plainNode(n *yaml.Node, key string) *yaml.Node {
	if n.Kind == yaml.AliasNode {
		n = n.Alias
	}
	out := &yaml.Node{Kind: n.Kind, Tag: n.Tag, Value: n.Value, Style: n.Style &^ yaml.FlowStyle}
	if n.Kind != yaml.MappingNode {
		for _, item := range n.Content {
			out.Content = append(out.Content, plainNode(item, ""))
		}
		return out
	}
	var merged []*yaml.Node
	seen := map[string]bool{}
	add := func(k, v *yaml.Node) {
		if !seen[k.Value] {
			seen[k.Value], out.Content = true, append(out.Content, k, v)
		}
	}
	for kv := range slices.Chunk(n.Content, 2) {
		k, v := plainNode(kv[0], ""), plainNode(kv[1], kv[0].Value)
		switch {
		case k.Tag == "!!merge":
			merged = append(merged, v)
		case v.ShortTag() != "!!null":
			add(k, v)
		case key == "ethernets" || key == "bonds" || key == "bridges" || key == "access-points" || key == "dummy-devices":
			add(k, &yaml.Node{Kind: yaml.MappingNode})
		}
	}
	for ; len(merged) > 0; merged = merged[1:] {
		if merged[0].Kind != yaml.MappingNode {
			merged = append(merged, merged[0].Content...)
			continue
		}
		for kv := range slices.Chunk(merged[0].Content, 2) {
			add(kv[0], kv[1])
		}
	}
	return out
}
