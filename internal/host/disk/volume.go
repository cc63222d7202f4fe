package disk

import (
	"bytes"
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"
	"uuid"

	"github.com/textaragent/textar-agent/internal/host/proc"
)

// A Volume is a device that is encrypted with LUKS2, and shows as /dev/mapper/NAME.
type Volume struct {
	Name, Device string
	// TPM seals a key to the machine's TPM, and to the values that its PCRs have now.
	TPM  bool
	PCRs []int
	// Key, if set, returns a key that unlocks the volume.
	Key func() ([]byte, error)
	// Seal, if set, encrypts a recovery key to whoever is to hold it, and returns text.
	Seal func(key []byte) (string, error)
}

// Validate reports what is wrong with the volume on any machine.
func (v Volume) Validate() error {
	switch {
	case !v.TPM && v.Key == nil:
		return errors.New("needs tpm2 or key_file, to be unlocked at boot")
	case v.Key == nil && v.Seal == nil:
		return errors.New("tpm2 needs recovery or key_file beside it, or the data is lost with the TPM")
	}
	return validateName(v.Name)
}

func (v Volume) String() string {
	var keys []string
	if v.TPM {
		keys = append(keys, "the TPM")
	}
	if v.Key != nil {
		keys = append(keys, "a key file")
	}
	if v.Seal != nil {
		keys = append(keys, "a recovery key")
	}
	return fmt.Sprintf("the LUKS volume %s (unlocked by %s)", v.Output(), strings.Join(keys, " or "))
}

// Devices implements [Step].
func (v Volume) Devices() []string { return []string{v.Device} }

// Output implements [Step].
func (v Volume) Output() string { return "/dev/mapper/" + v.Name }

// systemdCryptsetup is the program that unlocks the volumes of crypttab at boot.
const systemdCryptsetup = "/usr/lib/systemd/systemd-cryptsetup"

// Programs implements [Step].
func (v Volume) Programs() []string {
	if v.TPM {
		return []string{"cryptsetup", systemdCryptsetup, "systemd-cryptenroll"}
	}
	return []string{"cryptsetup", systemdCryptsetup}
}

func (v Volume) key() string    { return fmt.Sprintf("volume %s %s", v.Name, v.Device) }
func (Volume) overwrites() bool { return false }
func (v Volume) rules() []rule  { return []rule{v.decide} }

// The header's field "subsystem" says how far the agent has come with a volume, and then its name.
// The field "label" is no place for that, as it would compete with the filesystem's label.
const (
	unfinishedSubsystem = "textar-agent-unfinished"
	subsystemPrefix     = "textar-agent:"
)

// A volumeHeader is what a LUKS2 header says. It is zero for any other device.
type volumeHeader struct{ uuid, subsystem string }

func readVolumeHeader(f *os.File) volumeHeader {
	const magic, id, subsystem, end = "LUKS\xba\xbe\x00\x02", 168, 208, 256
	header := make([]byte, end)
	if _, err := f.ReadAt(header, 0); err != nil || !bytes.HasPrefix(header, []byte(magic)) {
		return volumeHeader{}
	}
	text := func(field []byte) string { return string(bytes.TrimRight(field, "\x00")) }
	return volumeHeader{text(header[id:subsystem]), text(header[subsystem:])}
}

func (v Volume) protects(d *draft, disk, dev *device) error {
	home, present := d.before[v.Device]
	for _, part := range dev.all() {
		isHome := present && home.disk.path == disk.path && part.volume.uuid != ""
		if !part.unfinished && (isHome || part.volume.subsystem == subsystemPrefix+v.Name) {
			return fmt.Errorf("does not match, but %s holds a LUKS volume, which the document wants for %s", part.path, v.Output())
		}
	}
	return nil
}

func (v Volume) decide(d *draft) Decision {
	c, refusal := d.claim(v.Device)
	made, mapping := d.records[v.key()], d.before[v.Output()].disk
	if made.UUID != "" && !made.Unfinished && len(d.search("UUID", made.UUID)) > 0 {
		// From its first run on, the volume is known by its UUID, whatever its disk is called.
		return Decision{Verdict: Keep, Summary: "keep " + v.String(), uuid: made.UUID}
	}
	if refusal.Err != nil || c.dev == nil {
		return refusal
	}
	found := c.dev.volume
	// Both the header and the memory have to say that the volume was never handed on.
	if made.Unfinished && found == (volumeHeader{made.UUID, unfinishedSubsystem}) && mapping == nil {
		c.dev.signatures, c.dev.unfinished = nil, true
	}
	otherName, isNamed := strings.CutPrefix(found.subsystem, subsystemPrefix)
	switch {
	case mapping != nil && !slices.Equal(mapping.below, []string{c.dev.path}):
		return refuse(c.name, c.dev, "cannot be opened as %s, which is another device's name already", v.Output())
	case c.dev.blank():
		return v.create(d, c)
	case found.uuid == "" || c.dev.array.uuid != "":
		return refuse(c.name, c.dev, "is neither blank nor a LUKS2 volume: it holds %s. %s", c.dev.contents(), notBlank)
	case isNamed && otherName != v.Name:
		return refuse(c.name, c.dev, "holds the volume %q, so the disks may have changed names; name them by /dev/disk/by-id", otherName)
	}
	for _, other := range d.search("UUID", found.uuid) {
		if other != c.dev.path {
			return refuse(c.name, c.dev, "has the same UUID as %s, so crypttab could open either; detach the copy", other)
		}
	}
	if found.subsystem == unfinishedSubsystem {
		delete(d.after, v.Output()) // it has yet to be made blank
	}
	return Decision{Verdict: Keep, Summary: fmt.Sprintf("%s: keep %s", title(c.name, c.dev), v), targets: []target{{c.dev.path, c.disk.path}}, uuid: found.uuid}
}

// volumeHeaderSize is what cryptsetup keeps for itself.
const volumeHeaderSize = 16 * mib

func (v Volume) create(d *draft, c claim) Decision {
	if c.dev.size < volumeHeaderSize+mib {
		return refuse(c.name, c.dev, "is too small: a LUKS header alone takes %s", formatSize(volumeHeaderSize))
	}
	decision := d.change(c.name, c.disk, c.dev, false, func() { c.dev.become(Signature{Type: "crypto_LUKS", Usage: "crypto"}) })
	if decision.Err == nil {
		decision.Summary = fmt.Sprintf("%s: is blank; make %s", title(c.name, c.dev), v)
		d.after[v.Output()] = place{disk: &device{path: v.Output(), size: c.dev.size - volumeHeaderSize}}
	}
	return decision
}

// The key slots that have a fixed number.
const temporarySlot, recoverySlot = "0", "1"

// cheapKDF is for a key that is random. A slow derivation would add nothing to its strength.
var cheapKDF = []string{"--pbkdf=pbkdf2", "--pbkdf-force-iterations=1000"}

// randomKey returns 260 random bits, as letters and digits that can be typed.
func randomKey() []byte { return []byte(rand.Text() + rand.Text()) }

// write formats the device with a temporary key, adds the real ones, and opens the volume
// as a boot will. The temporary key lives only in memory, so an interrupted write starts over.
func (v Volume) write(ctx context.Context, j *Job, d Decision) error {
	m := j.m
	_, dev := j.device(d.targets[0])
	if err := m.erase(ctx, dev); err != nil {
		return err
	}
	id := uuid.New().String()
	if err := m.Memory.update(v, func(r *record) { r.UUID, r.Unfinished = id, true }); err != nil {
		return err
	}
	temporary, err := secretFile(randomKey())
	if err != nil {
		return err
	}
	defer temporary.Close()
	node, unlock := m.path(dev.path), "--key-file="+temporary.Name()
	format := []string{"cryptsetup", "luksFormat", "--batch-mode", "--type=luks2", "--uuid=" + id, "--subsystem=" + unfinishedSubsystem, "--key-slot=" + temporarySlot, unlock}
	if err := m.run(ctx, slices.Concat(format, cheapKDF, []string{node})...); err != nil {
		return err
	}
	if v.Seal != nil {
		if err := v.addRecoveryKey(ctx, m, node, unlock); err != nil {
			return err
		}
	}
	if v.Key != nil {
		key, err := v.Key()
		if err == nil {
			err = m.addKey(ctx, node, key, unlock)
		}
		if err != nil {
			return err
		}
	}
	if v.TPM {
		var pcrs []string
		for _, pcr := range v.PCRs {
			pcrs = append(pcrs, strconv.Itoa(pcr))
		}
		if err := m.run(ctx, "systemd-cryptenroll", "--unlock-key-file="+temporary.Name(), "--tpm2-device=auto", "--tpm2-pcrs="+strings.Join(pcrs, "+"), node); err != nil {
			return err
		}
	}
	mapping, err := v.open(ctx, m, dev.path, id, v.TPM)
	if err != nil {
		return err
	}
	return m.blankNew(ctx, mapping, true)
}

// addKey adds a key, and makes sure that it unlocks the volume.
func (m *Machine) addKey(ctx context.Context, node string, key []byte, options ...string) error {
	file, err := secretFile(key)
	if err != nil {
		return err
	}
	defer file.Close()
	if err := m.run(ctx, slices.Concat([]string{"cryptsetup", "luksAddKey", "--batch-mode"}, options, []string{node, file.Name()})...); err != nil {
		return err
	}
	return m.run(ctx, "cryptsetup", "open", "--test-passphrase", "--key-file="+file.Name(), node)
}

// addRecoveryKey keeps the sealed key in the header's token 0, so that it travels with the disk.
func (v Volume) addRecoveryKey(ctx context.Context, m *Machine, node, unlock string) error {
	key := randomKey()
	sealed, err := v.Seal(key)
	if err != nil {
		return err
	}
	token, err := json.Marshal(struct {
		Type     string   `json:"type"`
		Keyslots []string `json:"keyslots"`
		Age      string   `json:"age"`
	}{"textar-agent-recovery", []string{recoverySlot}, sealed})
	if err != nil {
		return err
	}
	if err := m.addKey(ctx, node, key, append([]string{unlock, "--key-slot=" + recoverySlot}, cheapKDF...)...); err != nil {
		return err
	}
	return m.start(ctx, proc.Tool{Args: []string{"cryptsetup", "token", "import", "--token-id=0", node}, Stdin: string(token), Log: m.Log})
}
