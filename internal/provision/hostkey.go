package provision

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"encoding/pem"
	"io/fs"
	"strings"

	"golang.org/x/crypto/ssh"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/internal/host/sshd"
)

const rsaBits = 3072

// HostKeyFile returns the usual path of a private host key.
func HostKeyFile(kind string) string { return "etc/ssh/ssh_host_" + kind + "_key" }

// NewHostKey makes a key of the kind "ecdsa", "rsa" or "ed25519", and returns its
// two files, at name and name.pub. It does not run ssh-keygen, which would take
// longer, and which the root may not have yet.
func NewHostKey(kind, name, comment string) (private, public dispatch.File, err error) {
	var key crypto.Signer
	switch kind {
	case "ecdsa":
		key, err = ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	case "rsa":
		key, err = rsa.GenerateKey(rand.Reader, rsaBits)
	default:
		_, key, err = ed25519.GenerateKey(rand.Reader)
	}
	if err != nil {
		return private, public, err
	}
	block, err := ssh.MarshalPrivateKey(key, comment)
	if err != nil {
		return private, public, err
	}
	half, err := ssh.NewPublicKey(key.Public())
	if err != nil {
		return private, public, err
	}
	line := strings.TrimSpace(string(ssh.MarshalAuthorizedKey(half))) + " " + comment
	return SecretFile(name, string(pem.EncodeToMemory(block))), WholeFile(name+".pub", 0o644, strings.TrimSpace(line)+"\n"), nil
}

// SSHDUnit returns the unit under which sshd runs on the running system, or "".
func SSHDUnit(root fs.FS) string {
	for _, unit := range []string{"ssh.service", "sshd.service"} {
		if sshd.Running(root, unit) {
			return unit
		}
	}
	return ""
}

// ReloadSSHD has sshd read its settings and its keys again, if it is running.
func ReloadSSHD(t Tools) error {
	unit, verb := SSHDUnit(t.Root()), "reload-or-restart"
	if unit == "" {
		return nil
	}
	if sshd.SocketEnabled(t.Root()) {
		verb = "restart" // an sshd that was handed its socket may not survive a reload
	}
	// sshd is ordered after the agent, so the job would otherwise wait for this very step.
	return t.Run("systemctl", "--job-mode=ignore-dependencies", verb, unit)
}
