package system

import (
	"cmp"
	"crypto/sha256"
	"encoding/asn1"
	"encoding/pem"
	"fmt"
	"strings"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/document"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/module"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/shape"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/software"
	"github.com/textaragent/textar-agent/internal/provision"
	"github.com/textaragent/textar-agent/internal/text/textedit"
)

const caList = "etc/ca-certificates.conf"

// trustStore returns where the root takes extra authorities from, and the
// program that builds its store.
func trustStore(root *provision.Root) (dir, program string) {
	switch f := root.Distro.Family; {
	case f == provision.Arch:
		return "etc/ca-certificates/trust-source/anchors", "update-ca-trust"
	case f == provision.SUSE:
		return "etc/pki/trust/anchors", "update-ca-certificates"
	case f == provision.RedHat, f == provision.OtherFamily && root.Has("update-ca-trust"):
		return "etc/pki/ca-trust/source/anchors", "update-ca-trust"
	}
	return "usr/local/share/ca-certificates", "update-ca-certificates"
}

// CACerts returns the module for the trust store.
func CACerts() module.Module {
	return module.New(shape.Keys{"ca_certs": shape.Object(shape.Keys{"trusted": shape.OneOrMore(shape.Text), "remove_defaults": shape.Bool})}, dispatch.Late, readCACerts)
}

type certificate struct {
	at  document.Value
	der []byte
}

func readCACerts(doc document.Fields) module.Config {
	v := doc.Get("ca_certs")
	f := v.Fields()
	remove := f.Get("remove_defaults").IfTrue()
	var trusted []certificate
	for _, item := range f.Get("trusted").OneOrMore() {
		trusted = append(trusted, readCertificates(item)...)
	}
	if len(trusted) == 0 && !remove.Given() {
		return nil
	}
	return module.PlanFunc(func(p *module.Plan) { planTrustStore(p, v, trusted, remove) })
}

// planTrustStore adds the trusted certificates. If remove is given, the root's own are distrusted.
func planTrustStore(p *module.Plan, v document.Value, trusted []certificate, remove document.Value) {
	dir, program := trustStore(p.Root)
	var names []string
	// The tools want one certificate a file. Named by content, the files add up across entries.
	for _, cert := range trusted {
		name := fmt.Sprintf("%s/textar-%.8x.crt", dir, sha256.Sum256(cert.der))
		p.Put(cert.at, name, 0o644, string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: cert.der})))
		names = append(names, name)
	}
	steps := [][]string{{program}}
	if remove.Given() {
		if !p.Root.Exists(caList) {
			p.Refuse(remove, "is supported only where the root has /%s; remove the authorities from the image", caList)
		}
		p.Edit(remove, caList, 0o644, func(old string) string {
			return textedit.MapLines(old, func(line string) string {
				if strings.ContainsAny(cmp.Or(line, "#")[:1], "#!") {
					return line
				}
				return "!" + line
			})
		})
		// With nothing left to trust, the tool would keep the old bundle.
		steps = [][]string{{"rm", "-f", "/etc/ssl/certs/ca-certificates.crt"}, {program, "--fresh"}}
	}
	if !p.Root.Has(program) {
		// The package builds the store as it installs.
		if !p.Software.Lists("ca-certificates") {
			p.Lacks(v, "the root has no %s to build the trust store; add ca-certificates to packages or to the image", program)
		}
		return
	}
	distrustNew := remove.Given() && p.Root.Has(software.DebconfSet)
	p.Act(v, dispatch.Action{
		ID: "ca_certs", Input: provision.Input(append(names, fmt.Sprint(len(steps) > 1))...), Summary: "rebuild the trust store with " + program,
		Needs: []string{program}, Run: provision.WithTools(func(t provision.Tools) error {
			// Otherwise an upgrade of Debian's package trusts the authorities that it brings.
			if distrustNew {
				if err := t.Feed("ca-certificates ca-certificates/trust_new_crts select no\n", software.DebconfSet); err != nil {
					return err
				}
			}
			return t.RunAll(steps...)
		}),
	})
}

func readCertificates(v document.Value) (all []certificate) {
	text := textedit.MapLines(v.Text(), strings.TrimSpace)
	for block, rest := pem.Decode([]byte(text)); block != nil; block, rest = pem.Decode(rest) {
		if isCertificate(block.Bytes) {
			all = append(all, certificate{v, block.Bytes})
		}
	}
	if v.IsScalar() && (len(all) == 0 || len(all) != strings.Count(text, "-----BEGIN ")) {
		v.Fail("must be whole PEM certificates and nothing else, as a | block")
	}
	return all
}

// isCertificate checks the outline alone. Go's own parser refuses certificates
// that OpenSSL trusts, such as those with a negative serial number.
func isCertificate(der []byte) bool {
	var certificate struct {
		Signed struct {
			Version                                   int `asn1:"optional,explicit,tag:0"`
			Serial, Scheme, Issuer, Validity, Subject asn1.RawValue
			Key                                       struct {
				Scheme asn1.RawValue
				Bits   asn1.BitString
			}
		}
		Scheme    asn1.RawValue
		Signature asn1.BitString
	}
	rest, err := asn1.Unmarshal(der, &certificate)
	return err == nil && len(rest) == 0
}
