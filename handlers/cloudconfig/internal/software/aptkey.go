package software

import (
	"bytes"
	"cmp"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/url"
	"slices"
	"strings"

	"github.com/ProtonMail/go-crypto/openpgp"
	"github.com/ProtonMail/go-crypto/openpgp/armor"
	"github.com/ProtonMail/go-crypto/openpgp/packet"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/document"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/module"
	"github.com/textaragent/textar-agent/internal/fetch"
	"github.com/textaragent/textar-agent/internal/provision"
	"github.com/textaragent/textar-agent/internal/text/textedit"
	"github.com/textaragent/textar-agent/internal/text/yamldoc"
)

// maxAptKey bounds a key server's reply.
const maxAptKey = 4 << 20

// An aptKey is the key of a source or a mirror: given whole, or to be fetched.
type aptKey struct {
	at      document.Value // absent if there is none
	armored string
	// id is a fingerprint or the end of one, in upper case.
	id, server        string
	ppaOwner, ppaName string
}

func readAptKey(f document.Fields) aptKey {
	key, id, server := f.Get("key"), f.Get("keyid"), f.Get("keyserver")
	switch {
	case key.Given() && key.PartIndex() >= id.PartIndex():
		text := textedit.MapLines(strings.TrimSpace(key.Text()), strings.TrimSpace)
		if !strings.HasPrefix(text, "-----BEGIN PGP PUBLIC KEY BLOCK-----\n") || !strings.HasSuffix(text, "\n-----END PGP PUBLIC KEY BLOCK-----\n") {
			key.Fail("is not an armored public key; give the output of gpg --export --armor, as a | block")
		}
		for _, v := range []document.Value{id, server} {
			if v.Given() {
				v.Warn("is not used, because key is given")
			}
		}
		return aptKey{at: key, armored: text}
	case id.Given():
		return aptKey{at: id, id: readKeyID(id), server: readKeyserver(server)}
	case server.Given():
		server.Warn("does nothing without keyid")
	}
	return aptKey{}
}

func readKeyID(v document.Value) string {
	id := strings.TrimPrefix(strings.ToUpper(strings.Join(strings.Fields(v.Text()), "")), "0X")
	switch _, err := hex.DecodeString(id); {
	case err != nil || !slices.Contains([]int{8, 16, 40, 64}, len(id)):
		if v.IsScalar() {
			v.Fail("is not a key's fingerprint; give its 40 hexadecimal digits, as gpg --fingerprint shows them")
		}
	case len(id) < 40:
		v.Warn("is only the end of a fingerprint, which another key can be made to match; give all 40 digits")
	}
	return id
}

// readKeyserver reads a server as gpg names it, and returns an http or https URL.
func readKeyserver(v document.Value) string {
	text := v.OneLine()
	if text == "" {
		return ""
	}
	if !strings.Contains(text, "://") {
		text = "hkp://" + text
	}
	u, err := url.Parse(text)
	if err == nil {
		// These answer on 443 too, which firewalls let through and nobody on the way can change.
		hasTLS := slices.Contains([]string{"keyserver.ubuntu.com", "keys.openpgp.org", "pgp.mit.edu"}, u.Host)
		switch {
		case u.Scheme == "hkps", u.Scheme == "hkp" && hasTLS:
			u.Scheme = "https"
		case u.Scheme == "hkp":
			u.Scheme, u.Host = "http", net.JoinHostPort(u.Hostname(), cmp.Or(u.Port(), "11371"))
		}
	}
	if err != nil || fetch.CheckURL(u.String()) != nil {
		v.Fail("is not a key server; give a host name, or a URL that starts with hkps, hkp, https or http")
		return ""
	}
	return u.String()
}

// plan puts the key in a file: with the other files if it is given, and else
// just before the packages, when the network is up.
func (k aptKey) plan(p *module.Plan, work *Work, file string) {
	work.keyFiles[file] = true
	if k.armored != "" {
		p.Put(k.at, file, 0o644, k.armored)
		work.sources = append(work.sources, k.armored)
		return
	}
	if !uses(p.Root, "apt-get") {
		return
	}
	outside, decides := p.Outside, provision.Input(k.id, k.ppaOwner, k.ppaName)
	k.server = cmp.Or(k.server, outside.Keyserver)
	summary := "fetch the apt key " + k.id + " from " + module.HostOf(k.server)
	if k.id == "" {
		summary = fmt.Sprintf("fetch the key of ppa:%s/%s from %s and %s", k.ppaOwner, k.ppaName, module.HostOf(outside.Launchpad), module.HostOf(k.server))
	}
	work.sources = append(work.sources, string(decides))
	p.Act(k.at, dispatch.Action{
		ID: "apt/key/" + file, Input: decides, Summary: summary, Creates: []string{file}, Drifted: !provision.Present(p.Root.Now, file),
		Run: provision.WithTools(func(t provision.Tools) error {
			armored, err := k.download(t, outside)
			if err != nil {
				return err
			}
			return t.WriteFiles(t.Ctx, provision.WholeFile(file, 0o644, string(armored)))
		}),
	})
}

func (k aptKey) download(t provision.Tools, outside module.Services) ([]byte, error) {
	limit := fetch.Options{MaxSize: maxAptKey}
	if k.id == "" {
		reply, err := outside.Download(t, outside.Launchpad+"/~"+k.ppaOwner+"/+archive/ubuntu/"+k.ppaName, limit)
		if err != nil {
			return nil, err
		}
		var archive struct {
			Fingerprint string `json:"signing_key_fingerprint"`
		}
		_ = json.Unmarshal(reply, &archive) // the fingerprint is checked next
		k.id = strings.ToUpper(archive.Fingerprint)
		if len(k.id) < 40 || !yamldoc.IsWord(k.id, "") {
			return nil, errors.New("the PPA has no signing key yet; check its name, and that it has published a package")
		}
	}
	// As with gpg, a URL with a path is that of the key itself.
	address := k.server
	if u, _ := url.Parse(address); u.Path == "" || u.Path == "/" {
		address = strings.TrimSuffix(address, "/") + "/pks/lookup?op=get&options=mr&search=0x" + k.id
	}
	reply, err := outside.Download(t, address, limit)
	if err != nil {
		return nil, err
	}
	return selectKey(reply, k.id)
}

// selectKey returns, armored, the one key in a reply that has the id. Whatever
// else the server sent is left out, since apt would trust all that is in the file.
func selectKey(reply []byte, id string) ([]byte, error) {
	found := slices.DeleteFunc(splitKeys(reply), func(key []byte) bool { return !hasKeyID(key, id) })
	switch {
	case len(found) == 0:
		return nil, fmt.Errorf("the server sent no key with the id %s, so nothing was trusted; check keyid and keyserver", id)
	case len(found) > 1 && len(id) < 40:
		return nil, fmt.Errorf("%d keys have the id %s, so none was trusted; give the whole fingerprint", len(found), id)
	}
	var out bytes.Buffer
	w, err := armor.Encode(&out, openpgp.PublicKeyType, nil)
	if err != nil {
		return nil, err
	}
	_, err = w.Write(bytes.Join(found, nil))
	err = errors.Join(err, w.Close())
	return append(out.Bytes(), '\n'), err
}

// The tags of the OpenPGP packets that make up a key.
const (
	tagSignature     = 2
	tagSecretKey     = 5
	tagPublicKey     = 6
	tagUserID        = 13
	tagPublicSubkey  = 14
	tagUserAttribute = 17
)

// splitKeys returns the packets of each key in binary or armored data. They
// stay as they are, since the library would drop those it does not know. Packets
// of other kinds are left out, since a compressed one can hold another key.
func splitKeys(data []byte) (all [][]byte) {
	streams := []io.Reader{bytes.NewReader(data)}
	const begin = "-----BEGIN PGP PUBLIC KEY BLOCK-----"
	if blocks := strings.Split(string(data), begin); len(blocks) > 1 {
		streams = nil
		for _, text := range blocks[1:] {
			if block, err := armor.Decode(strings.NewReader(begin + text)); err == nil {
				streams = append(streams, block.Body)
			}
		}
	}
	for _, stream := range streams {
		packets, started := packet.NewOpaqueReader(stream), false
		for p, err := packets.Next(); err == nil; p, err = packets.Next() {
			switch p.Tag {
			case tagPublicKey, tagSecretKey:
				all, started = append(all, nil), true
			case tagSignature, tagUserID, tagPublicSubkey, tagUserAttribute:
			default:
				continue
			}
			if started {
				key := bytes.NewBuffer(all[len(all)-1])
				_ = p.Serialize(key) // a buffer takes everything
				all[len(all)-1] = key.Bytes()
			}
		}
	}
	return all
}

// hasKeyID reports whether id is that of the key, or of one of its signing
// subkeys. Only a signing subkey has signed its consent to belong to the key;
// anyone can attach another's key as one of the other kinds.
func hasKeyID(key []byte, id string) bool {
	matches := func(k *packet.PublicKey) bool {
		return fmt.Sprintf("%X", k.Fingerprint) == id || len(id) < 40 && strings.HasSuffix(k.KeyIdString(), id)
	}
	first, _ := packet.Read(bytes.NewReader(key))
	if primary, ok := first.(*packet.PublicKey); !ok || matches(primary) {
		return ok
	}
	entity, err := openpgp.ReadEntity(packet.NewReader(bytes.NewReader(key)))
	return err == nil && slices.ContainsFunc(entity.Subkeys, func(s openpgp.Subkey) bool { return s.Sig.FlagSign && matches(s.PublicKey) })
}
