//go:build vmtest && linux

package vmtest

import (
	"regexp"
	"strings"
	"testing"

	"github.com/textaragent/textar-agent/internal/format/envelope"
)

// The first boot makes the key as the manual says, and the second gets a bundle that is sealed to it.
func TestSealedToTheTPM(t *testing.T) {
	image := guest{packages: vaultPackages, policy: exampleIn(t, "secrets.md", "- credential:")}.image
	disk, tpm := newDisk(t, image), NewTPM(t)

	m := disk.Start(t, Boot{TPM: tpm})
	m.finished(true)
	printed := m.Run(exampleIn(t, "secrets.md", "systemd-creds encrypt"))
	recipient := regexp.MustCompile(`(?m)^age1\w+$`).FindString(printed)
	m.PowerOff()

	var sealed strings.Builder
	if err := envelope.Seal(&sealed, []byte(basic(t)), envelope.SealOptions{Recipients: [][]byte{[]byte(recipient)}}); err != nil {
		t.Fatalf("%v:\n%s", err, printed)
	}
	m = disk.Start(t, Boot{TPM: tpm, Seed: Credential("textar.bundle", sealed.String())})
	contains(t, m.finished(true), "credential", "ops")
	m.expect("cat /etc/provisioned /run/seen-by-ssh", "from the bundle from the bundle")

	// It also opens by hand, and in a service that loads no credential, as a timer's is.
	const verify = "textar-agent verify /run/credentials/@system/textar.bundle"
	contains(t, m.Run(verify), "signed by ops")
	contains(t, m.Run("systemd-run --quiet --wait --pipe "+verify), "signed by ops")
	m.expect("journalctl -b >/run/journal; grep -rl AGE-SECRET-KEY /run/journal /run/textar-agent /var/lib/textar-agent /etc/credstore*", "")

	// A TPM that is cleared has a new secret, and so stands for another machine's.
	m.Run("tpm2_clear")
	out, status := m.Try("textar-agent boot")
	if status != 1 {
		t.Errorf("with another TPM, the stored bundle gave the exit status %d", status)
	}
	contains(t, oneLine(out), "the key could not be fetched from the credential textar.key")
}
