//go:build linux

package setup

import (
	"context"
	"fmt"
	"io/fs"
	"path"
	"slices"
	"strings"

	"golang.org/x/crypto/ssh"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/internal/provision"
	"github.com/textaragent/textar-agent/internal/state"
	"github.com/textaragent/textar-agent/policy"
)

const (
	hostKeysJob = "boot.host_keys"
	hostKeyGlob = "etc/ssh/ssh_host_*_key"
	makeKeysID  = "make"
)

func (m Machine) freshKeysDue() bool {
	return m.Policy.Boot.HostKeys == policy.HostKeysFresh && m.mayReplace(state.FreshKeysRecord)
}

// planFreshKeys removes the keys that came with the image. New ones are made only
// after the bundle's files, so that keys in the bundle win.
func (m Machine) planFreshKeys(_ context.Context, req *dispatch.Request, claims dispatch.Claims) (dispatch.JobEffects, error) {
	names, _ := fs.Glob(req.Root, hostKeyGlob+"*") // the pattern is good
	var files []dispatch.File
	// A bundle that has written its keys does not write them again.
	for _, name := range names {
		if !claims.HostKeys || m.NewBundle {
			files = append(files, dispatch.File{Path: name, Kind: dispatch.Absent, Secret: true})
		}
	}
	return dispatch.JobEffects{
		Actions: transaction("remove", "remove the SSH host keys of the image", files),
		Records: map[string]string{state.FreshKeysRecord: done},
	}, nil
}

// planHostKeys makes keys if sshd would have none.
func planHostKeys(_ context.Context, req *dispatch.Request, claims dispatch.Claims) (effects dispatch.JobEffects, _ error) {
	root := provision.NewRoot(req)
	if !root.Exists("usr/sbin/sshd") && !root.Exists("usr/bin/sshd") {
		return effects, nil
	}
	var named []string
	for _, file := range root.SSHD().Global().All("HostKey") {
		named = append(named, strings.TrimSuffix(path.Join("/", file)[1:], ".pub"))
	}
	// An RSA key takes a hundred times as long to make, and few clients need one.
	names := slices.Concat(named, []string{provision.HostKeyFile("ecdsa"), provision.HostKeyFile("ed25519")})
	names = slices.Compact(slices.Sorted(slices.Values(names)))
	if named == nil {
		named = slices.Concat(names, []string{provision.HostKeyFile("rsa")})
	}
	if slices.ContainsFunc(named, func(name string) bool { return root.Read(name) != "" }) {
		return effects, nil
	}

	var kinds []string
	for _, name := range names {
		kinds = append(kinds, kindOf(name))
	}
	action := dispatch.Action{ID: makeKeysID, Summary: "make SSH host keys: " + strings.Join(kinds, ", ")}
	if claims.HostKeys {
		action.Summary += ", unless the bundle has made them"
	}
	action.Run = func(ctx context.Context, r *dispatch.Runner) error {
		has := func(name string) bool {
			info, err := fs.Stat(r.Root(), name)
			return err == nil && info.Size() > 0
		}
		if slices.ContainsFunc(named, has) { // a step of the bundle's has made one
			return nil
		}
		var files []dispatch.File
		for _, name := range slices.DeleteFunc(slices.Clone(names), has) {
			private, public, err := provision.NewHostKey(kindOf(name), name, "")
			if err != nil {
				return err
			}
			files = append(files, private, public)
		}
		return r.WriteFiles(ctx, files...)
	}
	return dispatch.JobEffects{Actions: []dispatch.Action{action}, NeedsFiles: claims.HostKeys}, nil
}

// planReload gives the fresh keys to an sshd that has started with the old ones. That
// happens when the same machine learns of a new instance id only after logins have opened.
func planReload(_ context.Context, req *dispatch.Request, _ dispatch.Claims) (effects dispatch.JobEffects, _ error) {
	if req.Live && provision.SSHDUnit(req.Root) != "" {
		effects.Actions = []dispatch.Action{{ID: "reload", Summary: "reload sshd", Run: provision.WithTools(provision.ReloadSSHD)}}
	}
	return effects, nil
}

// kindOf tells the kind of a key from its file's name.
func kindOf(name string) string {
	for _, kind := range []string{"ecdsa", "rsa"} {
		if strings.Contains(path.Base(name), kind) {
			return kind
		}
	}
	return "ed25519"
}

// MakesHostKeys reports whether a plan has the step that makes host keys.
func MakesHostKeys(plan *dispatch.Plan) bool {
	return slices.ContainsFunc(plan.Steps, func(s dispatch.Step) bool { return s.Job && s.Entry == hostKeysJob && s.ID == makeKeysID })
}

// Fingerprints returns a line for each host key, by which a first login can be checked.
func Fingerprints(root fs.FS) (lines []string) {
	files, _ := fs.Glob(root, hostKeyGlob+".pub") // the pattern is good
	for _, file := range files {
		text, _ := fs.ReadFile(root, file)
		if key, _, _, _, err := ssh.ParseAuthorizedKey(text); err == nil {
			lines = append(lines, fmt.Sprintf("SSH host key %s (%s)", ssh.FingerprintSHA256(key), key.Type()))
		}
	}
	return lines
}
