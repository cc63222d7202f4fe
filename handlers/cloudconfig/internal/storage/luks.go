package storage

import (
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/document"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/module"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/shape"
	"github.com/textaragent/textar-agent/internal/format/envelope"
	"github.com/textaragent/textar-agent/internal/host/disk"
	"github.com/textaragent/textar-agent/internal/text/textedit"
	"github.com/textaragent/textar-agent/internal/text/yamldoc"
)

func volumeShape() *shape.Shape {
	return shape.ListOf(shape.Object(shape.Keys{
		"name": shape.Text, "device": shape.Text, "key_file": shape.Text, "recovery": shape.OneOrMore(shape.Text),
		"tpm2": shape.Either(shape.Bool, shape.Object(shape.Keys{"pcrs": shape.ListOf(shape.Number)})),
	}))
}

// secureBootPCR measures the state of Secure Boot, which updates of the kernel leave as it is.
const secureBootPCR = 7

func (c *Disks) readVolume(v document.Value) {
	f, before := v.Fields(), v.Problems()
	if !f.Need(v, "name", "device") {
		return
	}
	volume := disk.Volume{Name: f.Get("name").OneLine(), Seal: readRecovery(f.Get("recovery"))}
	item := &diskItem{at: v, id: "luks_setup " + volume.Name}
	volume.Device, item.scratch = c.readMember(f.Get("device"))
	volume.TPM, volume.PCRs = readTPM(f.Get("tpm2"))
	if file := f.Get("key_file"); file.Given() {
		item.keyFile = &keyFile{at: file, name: file.RootPath()}
		volume.Key = item.keyFile.read
		if v.Problems() == before && !yamldoc.IsWord(item.keyFile.name, "/._-") {
			file.Fail("goes into crypttab, so use only letters, digits and / . _ -")
		}
	}
	if err := volume.Validate(); err != nil && v.Problems() == before {
		v.Fail("%v", err)
	}
	item.step = volume
	c.addStacked(item)
}

func readTPM(v document.Value) (wanted bool, pcrs []int) {
	if !v.IsMap() {
		return v.Bool(false), []int{secureBootPCR}
	}
	list := v.Fields().Get("pcrs")
	if !list.Given() {
		return true, []int{secureBootPCR}
	}
	for _, item := range list.Items() {
		pcrs = append(pcrs, int(item.Int(0, 23)))
	}
	return true, pcrs
}

// maxSealed is the share of a LUKS2 header's 12 KiB of JSON that the sealed recovery key may take.
const maxSealed = 8 << 10

// readRecovery returns the function that encrypts a recovery key, or nil if there is no recipient.
func readRecovery(v document.Value) func(key []byte) (string, error) {
	options, before := envelope.SealOptions{Armor: true}, v.Problems()
	for _, item := range v.OneOrMore() {
		recipient := []byte(item.OneLine())
		if envelope.Seal(io.Discard, nil, envelope.SealOptions{Recipients: [][]byte{recipient}}) != nil {
			item.Fail("must be a public key: an age recipient (age1...), or an Ed25519 or RSA SSH key")
		}
		options.Recipients = append(options.Recipients, recipient)
	}
	if len(options.Recipients) == 0 {
		return nil
	}
	seal := func(key []byte) (string, error) {
		var sealed strings.Builder
		err := envelope.Seal(&sealed, key, options)
		return sealed.String(), err
	}
	if sample, err := seal(nil); v.Problems() == before && (err != nil || len(sample) > maxSealed) {
		v.Fail("has too many keys for a LUKS header, or mixes post-quantum keys with others")
	}
	return seal
}

// A keyFile is the key_file of a volume.
type keyFile struct {
	at   document.Value
	name string
	// planned is its content if the bundle writes it, which happens only after the disks are set up.
	planned []byte
}

func (k *keyFile) read() ([]byte, error) {
	if len(k.planned) > 0 {
		return k.planned, nil
	}
	key, err := os.ReadFile("/" + k.name)
	if err == nil && len(key) == 0 {
		err = fmt.Errorf("/%s is empty", k.name)
	}
	return key, err
}

// checkVolume refuses a volume whose key or TPM is missing.
func (c *Disks) checkVolume(p *module.Plan, item *diskItem, volume disk.Volume) {
	if p.Root.Imagined {
		return
	}
	if k := item.keyFile; k != nil {
		if p.Root.IsAdded(k.name) || len(p.Root.Planned(k.name)) > 0 {
			k.planned = []byte(p.Root.Read(k.name))
		}
		if _, err := k.read(); err != nil && !errors.Is(err, os.ErrPermission) && !c.hasBootcmd {
			p.Refuse(k.at, "has no key: %v. Put it in the image, or in the bundle as a file that is not deferred", err)
		}
	}
	if !volume.TPM {
		return
	}
	// A missing tool has been reported already.
	if err := c.machine.CheckTPM(p.Ctx); err != nil && !errors.Is(err, disk.ErrNoTool) {
		p.Refuse(item.at, "%v", err)
	}
}

// planCrypttab has systemd unlock a volume at boot. With nofail, the boot goes on if it stays locked.
func (c *Disks) planCrypttab(p *module.Plan, item *diskItem, volume disk.Volume) {
	unlock := "none\t" + disk.TPMOptions
	if !volume.TPM && item.keyFile != nil {
		unlock = "/" + item.keyFile.name + "\tluks,headless=true"
	}
	c.planLine(p, item, "etc/crypttab", textedit.FirstField, func(uuid string) string {
		return fmt.Sprintf("%s\tUUID=%s\t%s,nofail", volume.Name, uuid, unlock)
	})
}

// checkKeyIsOutside fails for a mount that would put a volume's key inside that volume.
func (c *Disks) checkKeyIsOutside(m resolvedMount) {
	volume := c.maker(m.Source)
	if m.formatter != nil {
		volume = c.maker(m.formatter.step.Devices()[0])
	}
	if volume != nil && volume.keyFile != nil && beneath("/"+volume.keyFile.name, m.Dir) {
		volume.keyFile.at.Fail("lies beneath %s, inside the volume that it is to unlock", m.Dir)
	}
}
