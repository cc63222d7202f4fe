package access

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"path"
	"slices"
	"strings"

	"golang.org/x/crypto/ssh"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/document"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/module"
	"github.com/textaragent/textar-agent/internal/provision"
	"github.com/textaragent/textar-agent/internal/text/textedit"
)

const hostKeyTypes = "ecdsa ed25519 rsa"

// hostKeys is what ssh_keys, ssh_deletekeys and ssh_genkeytypes come to.
type hostKeys struct {
	at, types document.Value
	// deleteKeys is absent unless it is true.
	deleteKeys document.Value
	supplied   []hostKey
	generate   []string
}

// A hostKey is one that the document supplies.
type hostKey struct {
	at, certificateAt                  document.Value
	kind, private, public, certificate string
}

func readHostKeys(doc document.Fields) hostKeys {
	h := hostKeys{at: doc.Get("ssh_keys"), types: doc.Get("ssh_genkeytypes"), deleteKeys: doc.Get("ssh_deletekeys").IfTrue()}
	f := h.at.Fields()
	for kind := range strings.FieldsSeq(hostKeyTypes) {
		if key, ok := readHostKey(kind, f); ok {
			h.supplied = append(h.supplied, key)
		}
	}
	for _, item := range h.types.Items() {
		if kind := item.Chosen(); kind == "dsa" {
			item.Warn("no DSA key is made, because OpenSSH has dropped them")
		} else if kind != "" {
			h.generate = append(h.generate, kind)
		}
	}
	if h.deleteKeys.Given() && !h.types.Given() && len(h.supplied) == 0 {
		h.generate = strings.Fields(hostKeyTypes)
	}
	return h
}

func readHostKey(kind string, f document.Fields) (key hostKey, ok bool) {
	private, public, certificate := f.Get(kind+"_private"), f.Get(kind+"_public"), f.Get(kind+"_certificate")
	// What an earlier part gives belongs to the private key that has been replaced.
	current := func(v document.Value) bool { return v.PartIndex() >= private.PartIndex() }
	public, certificate = public.Where(current), certificate.Where(current)
	if !private.Given() {
		for _, v := range []document.Value{public, certificate} {
			if v.Given() {
				v.Fail("needs %s_private beside it", kind)
			}
		}
		return key, false
	}
	key = hostKey{at: private, certificateAt: certificate, kind: kind, private: textedit.MapLines(strings.TrimSpace(private.Text()), strings.TrimSpace)}
	signer, err := ssh.ParsePrivateKey([]byte(key.private))
	if err != nil || !strings.Contains(signer.PublicKey().Type(), kind) {
		private.Fail("is not a whole %s private key with no passphrase; give the file that ssh-keygen wrote, as a | block", kind)
		return key, false
	}

	// sshd drops a key whose .pub file is another's, so one is always written.
	key.public = string(ssh.MarshalAuthorizedKey(signer.PublicKey()))
	if public.Given() {
		key.public = public.OneLine() + "\n"
		if parsed, _, _, _, err := ssh.ParseAuthorizedKey([]byte(key.public)); err != nil || !sameKey(parsed, signer.PublicKey()) {
			public.Fail("is not the public half of %s_private; correct it, or leave it out", kind)
		}
	}
	if certificate.Given() {
		key.certificate = certificate.OneLine() + "\n"
		parsed, _, _, _, _ := ssh.ParseAuthorizedKey([]byte(key.certificate))
		if cert, ok := parsed.(*ssh.Certificate); !ok || cert.CertType != ssh.HostCert || !sameKey(cert.Key, signer.PublicKey()) {
			certificate.Fail("is not a host certificate for %s_private; make one with ssh-keygen -s CA -h", kind)
		}
	}
	return key, true
}

// plan returns what decides the keys that result, for the reload of sshd.
func (h hostKeys) plan(p *module.Plan) (at document.Value, decides []string) {
	p.Claims.HostKeys = len(h.supplied)+len(h.generate) > 0 || h.deleteKeys.Given()
	var supplied []string
	for _, key := range h.supplied {
		key.plan(p)
		supplied = append(supplied, key.kind)
		decides = append(decides, key.public, key.certificateAt.Raw())
	}
	generate, replace := h.generate, h.deleteKeys.Given()
	if replace {
		generate = keepSSHDServing(p, h.deleteKeys, supplied, generate)
		dropHostKeys(p, h.deleteKeys, slices.Concat(supplied, generate))
	}
	slices.Sort(generate)
	generate = slices.DeleteFunc(slices.Compact(generate), func(kind string) bool { return slices.Contains(supplied, kind) })
	if len(generate) == 0 {
		return h.at, decides
	}
	at = h.types
	if replace {
		at = h.deleteKeys
	}
	generateHostKeys(p, at, generate, replace)
	return at, append(append(decides, generate...), fmt.Sprint(replace))
}

func (key hostKey) plan(p *module.Plan) {
	file := provision.HostKeyFile(key.kind)
	p.File(key.at, provision.SecretFile(file, key.private))
	p.Put(key.at, file+".pub", 0o644, key.public)
	if key.certificate != "" {
		p.Put(key.certificateAt, file+"-cert.pub", 0o644, key.certificate)
		p.Afterwards(func(p *module.Plan) { setSSHD(p, key.certificateAt, "HostCertificate", "/"+file+"-cert.pub") })
	}
}

func sameKey(a, b ssh.PublicKey) bool { return bytes.Equal(a.Marshal(), b.Marshal()) }

// keepSSHDServing adds to generate what sshd needs to have a key that it reads.
func keepSSHDServing(p *module.Plan, v document.Value, supplied, generate []string) []string {
	kept := slices.Concat(supplied, generate)
	var named []string
	for _, file := range p.Root.SSHD().Global().All("HostKey") {
		for kind := range strings.FieldsSeq(hostKeyTypes) {
			if path.Clean(file) == "/"+provision.HostKeyFile(kind) {
				named = append(named, kind)
			}
		}
	}
	if len(named) > 0 && !slices.ContainsFunc(named, func(kind string) bool { return slices.Contains(kept, kind) }) {
		p.Warn(v, "the keys that the root's HostKey lines name are made anew too, or sshd would have none")
		return append(generate, named...)
	}
	if len(kept) == 0 {
		p.Refuse(v, "would leave sshd with no host key; list a type in ssh_genkeytypes, or give ssh_keys")
	}
	return generate
}

// dropHostKeys removes the keys of every type but those kept.
func dropHostKeys(p *module.Plan, v document.Value, kept []string) {
	for kind := range strings.FieldsSeq(hostKeyTypes + " dsa") {
		for _, suffix := range []string{"", ".pub", "-cert.pub"} {
			name := provision.HostKeyFile(kind) + suffix
			if !slices.Contains(kept, kind) && provision.Present(p.Root.Now, name) {
				p.File(v, dispatch.File{Path: name, Kind: dispatch.Absent, Override: true, Secret: true})
			}
		}
	}
}

// generateHostKeys makes the keys that are missing, and with replace those
// that were not made for this machine.
func generateHostKeys(p *module.Plan, v document.Value, kinds []string, replace bool) {
	a := dispatch.Action{
		ID: "ssh_host_keys", Input: provision.Input(strings.Join(kinds, " "), fmt.Sprint(replace)),
		Summary: "make the missing SSH host keys: " + strings.Join(kinds, ", "), Phase: dispatch.Early,
	}
	if replace {
		a.Summary = "replace the SSH host keys not made for this machine: " + strings.Join(kinds, ", ")
	}
	for _, kind := range kinds {
		a.Creates = append(a.Creates, provision.HostKeyFile(kind), provision.HostKeyFile(kind)+".pub")
		if certificate := provision.HostKeyFile(kind) + "-cert.pub"; provision.Present(p.Root.Now, certificate) {
			a.Creates = append(a.Creates, certificate) // it goes with the key that it was for
		}
	}
	a.Run = provision.WithTools(func(t provision.Tools) error {
		mark := machineMark(t)
		var first, last []dispatch.File
		for _, kind := range kinds {
			name := provision.HostKeyFile(kind)
			if provision.Present(t.Root(), name) && (!replace || madeHere(t.Read(name+".pub"), mark)) {
				continue
			}
			private, public, err := provision.NewHostKey(kind, name, mark)
			if err != nil {
				return err
			}
			for _, stale := range []string{name + ".pub", name + "-cert.pub"} {
				if provision.Present(t.Root(), stale) {
					first = append(first, dispatch.File{Path: stale, Kind: dispatch.Absent})
				}
			}
			first, last = append(first, private), append(last, public)
		}
		if first == nil {
			return nil
		}
		// The public half bears the mark, so it comes only when the private half is in place.
		if err := t.WriteFiles(t.Ctx, first...); err != nil {
			return err
		}
		return t.WriteFiles(t.Ctx, last...)
	})
	p.Act(v, a)
}

// machineMark is the comment of a key that we make: digests of the instance
// and machine ids, each empty where unknown. Since it lives in the key, a lost
// state costs no keys, and a clone still gets its own.
func machineMark(t provision.Tools) string {
	mark := "textar-agent"
	for _, id := range []string{t.InstanceID(), strings.TrimSpace(t.Read("etc/machine-id"))} {
		mark += ":"
		if id != "" && id != "uninitialized" {
			mark += fmt.Sprintf("%.6x", sha256.Sum256([]byte("textar-agent host key "+id)))
		}
	}
	return mark
}

// madeHere reports whether a public key bears the mark, in each part that is known now.
func madeHere(public, mark string) bool {
	f := strings.Fields(public)
	return len(f) == 3 && slices.EqualFunc(strings.Split(f[2], ":"), strings.Split(mark, ":"), func(then, now string) bool {
		return now == "" || now == then
	})
}
