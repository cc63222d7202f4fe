//go:build linux

package boot

import (
	"context"
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"encoding/pem"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/crypto/ssh"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/textar"
)

const (
	sshDir      = "etc/ssh"
	hostKeyGlob = sshDir + "/ssh_host_*_key"
	rsaBits     = 3072
)

func hostKeyFile(kind string) string { return sshDir + "/ssh_host_" + kind + "_key" }

// dropHostKeys removes the keys that came with the image. New ones are made only
// after the bundle's files, so that keys in the bundle win.
func (b *Boot) dropHostKeys(ctx context.Context) error {
	files, _ := fs.Glob(b.rootFS(), hostKeyGlob+"*") // the pattern is good
	if len(files) > 0 {
		b.note("remove the SSH host keys of the image")
		b.newHostKeys = true
	}
	if len(files) > 0 && !b.DryRun {
		dir, err := b.root.HostPath(sshDir)
		if err != nil {
			return err
		}
		for _, file := range files {
			err = errors.Join(err, os.Remove(filepath.Join(dir, path.Base(file))))
		}
		if err = errors.Join(err, b.root.Sync()); err != nil {
			return err
		}
	}
	// If the power failed before this was on record, the next boot would remove the bundle's keys.
	b.markDone(freshKeysJob)
	return b.saveSetup(ctx)
}

// makeHostKeys makes keys if sshd has none, and shows those of a new instance.
func (b *Boot) makeHostKeys(ctx context.Context) error {
	root := b.rootFS()
	keys, _ := fs.Glob(root, hostKeyGlob) // the pattern is good
	if hasAny(root, keys...) && (!b.DryRun || !b.newHostKeys) {
		b.showHostKeys(b.First && !b.besideCloudInit())
		return nil
	}
	named := namedHostKeys(root)
	if !hasAny(root, "usr/sbin/sshd", "usr/bin/sshd") || hasAny(root, named...) && !b.newHostKeys || b.DryRun && makesHostKeys(b.accepted) {
		return nil
	}
	// An RSA key takes a hundred times as long to make, and few clients need one.
	kinds := []string{"ecdsa", "ed25519"}
	if slices.Contains(named, hostKeyFile("rsa")) {
		kinds = append(kinds, "rsa")
	}
	b.note("make SSH host keys: %s", strings.Join(kinds, ", "))
	if b.DryRun {
		return nil
	}
	var entries []ownEntry
	for _, kind := range kinds {
		private, public, err := newHostKey(kind)
		if err != nil {
			return err
		}
		entries = append(entries,
			ownEntry{textar.Header{Name: hostKeyFile(kind), Mode: 0o600, HasMode: true}, private},
			ownEntry{textar.Header{Name: hostKeyFile(kind) + ".pub", Mode: 0o644, HasMode: true}, public})
	}
	err := b.applyOwn(ctx, entries...)
	b.showHostKeys(err == nil)
	return err
}

func makesHostKeys(plan *dispatch.Plan) bool {
	return plan != nil && (hasStep("ssh_host_keys")(plan) || slices.ContainsFunc(plan.Files, func(f dispatch.PlannedFile) bool {
		isKey, _ := path.Match(hostKeyGlob, f.Path)
		return isKey && f.Op != dispatch.Remove
	}))
}

// hasAny reports whether one of the files is there, and not empty.
func hasAny(root fs.FS, names ...string) bool {
	return slices.ContainsFunc(names, func(name string) bool {
		info, err := fs.Stat(root, name)
		return err == nil && info.Size() > 0
	})
}

// namedHostKeys returns the files that sshd's HostKey lines name.
func namedHostKeys(root fs.FS) (names []string) {
	files, _ := fs.Glob(root, sshDir+"/sshd_config.d/*.conf") // the pattern is good
	for _, file := range append(files, sshDir+"/sshd_config") {
		text, _ := fs.ReadFile(root, file)
		for line := range strings.Lines(string(text)) {
			if words := strings.Fields(strings.Replace(line, "=", " ", 1)); len(words) > 1 && strings.EqualFold(words[0], "HostKey") {
				names = append(names, path.Clean(strings.Trim(words[1], `"/`)))
			}
		}
	}
	return names
}

// newHostKey returns the two files of a new key. It does not run ssh-keygen,
// which would take longer, and is not at hand under another root.
func newHostKey(kind string) (private, public []byte, err error) {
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
		return nil, nil, err
	}
	block, err := ssh.MarshalPrivateKey(key, "")
	if err != nil {
		return nil, nil, err
	}
	half, err := ssh.NewPublicKey(key.Public())
	if err != nil {
		return nil, nil, err
	}
	return pem.EncodeToMemory(block), ssh.MarshalAuthorizedKey(half), nil
}

// showHostKeys prints the fingerprints on the console, so that a first login can be checked.
func (b *Boot) showHostKeys(show bool) {
	if !show || b.DryRun {
		return
	}
	files, _ := fs.Glob(b.rootFS(), hostKeyGlob+".pub") // the pattern is good
	for _, file := range files {
		text, _ := fs.ReadFile(b.rootFS(), file)
		if key, _, _, _, err := ssh.ParseAuthorizedKey(text); err == nil {
			b.announce(fmt.Sprintf("SSH host key %s (%s)", ssh.FingerprintSHA256(key), key.Type()))
		}
	}
}
