package disk

import (
	"context"
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/textaragent/textar-agent/internal/host/proc"
)

// TPMOptions are crypttab's options for a volume that the TPM unlocks. With
// headless, a volume that stays locked does not wait for someone to type a key.
const TPMOptions = "luks,headless=true,tpm2-device=auto"

// CheckTPM fails unless systemd can use a TPM 2.0 on this machine. It only reads.
func (m *Machine) CheckTPM(ctx context.Context) error {
	present := func() bool { return len((block{m.path("/sys/class")}).linked("tpmrm")) > 0 }
	m.awaitUdev(ctx, present)
	if !present() {
		return errors.New("this machine has no TPM 2.0; give it one, or use key_file")
	}
	if err := m.start(ctx, proc.Tool{Args: []string{"systemd-cryptenroll", "--tpm2-device=list"}}); err != nil {
		return fmt.Errorf("systemd cannot use the TPM, perhaps for lack of the tpm2-tss libraries: %w", err)
	}
	return nil
}

// mapping returns the volume's mapping, if it is open.
func (v Volume) mapping(m *Machine, uuid string) (block, bool) {
	b, ok := m.lookup(v.Output())
	return b, ok && strings.HasPrefix(b.text("dm/uuid"), "CRYPT-LUKS2-"+strings.ReplaceAll(uuid, "-", "")) && len(b.linked("slaves")) == 1
}

// start unlocks the volume that has the UUID, and finishes it if it is new. It never formats.
func (v Volume) start(ctx context.Context, j *Job, uuid string) error {
	m := j.m
	mapping, isOpen := v.mapping(m, uuid)
	if !isOpen {
		var err error
		if mapping, err = v.unlock(ctx, j, uuid); err != nil {
			return err
		}
	}
	// The header is read after unlocking, which may have restored it from its second copy.
	device := mapping.linked("slaves")[0].path()
	unfinished, err := m.isUnfinished(device)
	switch {
	case err != nil:
	case unfinished:
		err = v.handOver(ctx, m, device, mapping)
	case v.Key != nil && !j.resuming:
		err = v.checkKey(ctx, m, device)
	}
	if err != nil {
		return err
	}
	return m.Memory.update(v, func(r *record) { r.Unfinished = false })
}

// checkKey fails unless the key unlocks the device. The volume may have been opened
// with an older key, whose file the bundle is about to replace.
func (v Volume) checkKey(ctx context.Context, m *Machine, device string) error {
	key, err := v.Key()
	if err != nil {
		return err
	}
	args := []string{"cryptsetup", "open", "--test-passphrase", "--key-file=-", m.path(device)}
	if err := m.start(ctx, proc.Tool{Args: args, Stdin: string(key)}); err != nil {
		return fmt.Errorf("key_file does not unlock %s; add a new key with cryptsetup luksAddKey first: %w", device, err)
	}
	return nil
}

func (m *Machine) isUnfinished(device string) (bool, error) {
	f, err := os.Open(m.path(device))
	if err != nil {
		return false, err
	}
	defer f.Close()
	return readVolumeHeader(f).subsystem == unfinishedSubsystem, nil
}

// handOver ends the making of a volume that has been shown to unlock. Each part can be done again.
func (v Volume) handOver(ctx context.Context, m *Machine, device string, mapping block) error {
	if err := m.blankNew(ctx, mapping, false); err != nil {
		return err
	}
	header, err := query[struct{ Keyslots map[string]struct{} }](ctx, m, "cryptsetup", "luksDump", "--dump-json-metadata", m.path(device))
	if err != nil {
		return err
	}
	if _, left := header.Keyslots[temporarySlot]; left && len(header.Keyslots) > 1 {
		if err := m.run(ctx, "cryptsetup", "luksKillSlot", "--batch-mode", m.path(device), temporarySlot); err != nil {
			return err
		}
	}
	return m.run(ctx, "cryptsetup", "config", "--subsystem="+subsystemPrefix+v.Name, m.path(device))
}

func (v Volume) unlock(ctx context.Context, j *Job, uuid string) (block, error) {
	m := j.m
	if !j.waited && j.setup.Maker(v.Device) == nil {
		_ = m.await(ctx, func() bool { return m.Present("UUID=" + uuid) }) // the search below has the last word
	}
	devices, err := m.search(ctx, "UUID", uuid)
	switch {
	case err != nil:
		return block{}, err
	case len(devices) == 0:
		return block{}, errors.New("its device is not there")
	case len(devices) > 1:
		return block{}, fmt.Errorf("%s have the same UUID; detach the copy", strings.Join(devices, " and "))
	}
	// Once crypttab has the volume, systemd is opening it too. Starting its unit waits for that.
	unit := "systemd-cryptsetup@" + strings.ReplaceAll(v.Name, "-", `\x2d`) + ".service"
	if text, _ := os.ReadFile(m.path("/run/systemd/generator/" + unit)); strings.Contains(string(text), uuid) {
		_ = m.run(ctx, "systemctl", "start", unit) // if it fails, the try below gives the cause
	}
	mapping, err := v.open(ctx, m, devices[0], uuid, v.TPM)
	if err != nil && v.TPM && v.Key != nil {
		if mapping, keyErr := v.open(ctx, m, devices[0], uuid, false); keyErr == nil {
			m.warnf("%s was unlocked by its key file, as the TPM does not unlock it; enrol the TPM again with systemd-cryptenroll", v.Output())
			return mapping, nil
		}
	}
	if err != nil {
		return block{}, fmt.Errorf("%s stays locked, and is left as it is: %w", devices[0], err)
	}
	return mapping, nil
}

// open unlocks a device with the TPM or else with the key, unless it is open.
func (v Volume) open(ctx context.Context, m *Machine, device, uuid string, byTPM bool) (block, error) {
	if mapping, isOpen := v.mapping(m, uuid); isOpen {
		return mapping, nil
	}
	tool := proc.Tool{Args: []string{systemdCryptsetup, "attach", v.Name, m.path(device), "none", TPMOptions}, Log: m.Log}
	if !byTPM {
		key, err := v.Key()
		if err != nil {
			return block{}, err
		}
		tool.Args, tool.Stdin = []string{"cryptsetup", "open", "--key-file=-", m.path(device), v.Name}, string(key)
	}
	err := m.start(ctx, tool)
	if mapping, isOpen := v.mapping(m, uuid); isOpen {
		return mapping, nil
	}
	return block{}, errors.Join(fmt.Errorf("it has not opened as %s", v.Output()), err)
}
