//go:build linux

package setup

import (
	"context"
	"strings"

	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/source"
	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/internal/provision"
	"github.com/textaragent/textar-agent/internal/state"
	"github.com/textaragent/textar-agent/internal/text/textedit"
)

const hostnameJob = "platform.hostname"

func (m Machine) hostnameDue() bool { return m.Policy.Platform.Hostname && m.mayReplace(hostnameJob) }

// Hostname returns the name that the policy takes from the platform, or "".
func (m Machine) Hostname(ctx context.Context) string {
	if !m.hostnameDue() {
		_, name, _ := strings.Cut(m.record(hostnameJob), "=")
		return name
	}
	platform, _ := m.Describe(ctx, source.Hostname) // the job warns of an error
	return platform.Hostname
}

func (m Machine) planHostname(ctx context.Context, req *dispatch.Request, claims dispatch.Claims) (effects dispatch.JobEffects, _ error) {
	if claims.Hostname {
		return dispatch.JobEffects{Records: map[string]string{hostnameJob: done}}, nil
	}
	platform, answered := m.describe(ctx, req, source.Hostname)
	if !answered && platform.Hostname == "" {
		return effects, nil
	}
	effects.Records = map[string]string{hostnameJob: done + "=" + platform.Hostname}
	if platform.Hostname == "" {
		return effects, nil
	}
	root := provision.NewRoot(req)
	name := root.Distro.Hostname(platform.Hostname)
	image, _ := m.imageHostname(root)
	effects.Records[state.ImageHostnameRecord] = name + " " + image
	effects.Actions = setHostname(root, name, "take the host name "+name+" from the platform")
	return effects, nil
}

// planImageHostname takes the platform's name back for a bundle that preserves the image's.
func (m Machine) planImageHostname(_ context.Context, req *dispatch.Request, claims dispatch.Claims) (effects dispatch.JobEffects, _ error) {
	if !claims.KeepHostname {
		return effects, nil
	}
	root := provision.NewRoot(req)
	effects.Records = map[string]string{state.ImageHostnameRecord: ""}
	switch image, replaced := m.imageHostname(root); {
	case replaced && image == "":
		effects.Actions = transaction("files", "take back the platform's host name", []dispatch.File{{Path: "etc/hostname", Kind: dispatch.Absent}})
	case replaced:
		effects.Actions = setHostname(root, image, "go back to the image's host name, "+image)
	}
	return effects, nil
}

// imageHostname returns the name that the machine has or, if the platform has
// replaced that, the one that it had before.
func (m Machine) imageHostname(root *provision.Root) (name string, replaced bool) {
	current := textedit.FirstField(root.Read("etc/hostname"))
	platforms, images, recorded := strings.Cut(m.record(state.ImageHostnameRecord), " ")
	if recorded && platforms == current {
		return images, true
	}
	return current, false
}

func setHostname(root *provision.Root, name, summary string) []dispatch.Action {
	effects := provision.SetHostname(root, name, true)
	return append(transaction("files", summary, effects.Files), effects.Actions...)
}
