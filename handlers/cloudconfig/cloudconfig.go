// Package cloudconfig handles text/cloud-config entries: the common keys of
// cloud-init's configuration, carried out natively.
//
// Whatever can be a file is planned as one, so it passes the policy, shows in
// a dry run and joins the transaction. The rest becomes actions that use the
// target root's own tools. A key that is absent does nothing.
//
// The entries of a bundle are read as one document. The work is divided among
// modules, most of which are in families under internal, and done in two passes.
// First each module reads its keys, which needs no root and finds what is wrong
// in the document itself. Then each plans what it read against the root.
//
// docs/cloud-init.md lists the keys, and where they differ from cloud-init's.
package cloudconfig

import (
	"context"
	"errors"
	"maps"
	"strings"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/access"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/module"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/shape"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/software"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/storage"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/system"
	"github.com/textaragent/textar-agent/handlers/internal/cloudinitper"
	"github.com/textaragent/textar-agent/handlers/internal/sshdreload"
	"github.com/textaragent/textar-agent/handlers/internal/sshsocket"
)

// Register adds the handler of text/cloud-config to r.
func Register(r *dispatch.Registry) {
	cloudinitper.Register(r)
	sshsocket.Register(r)
	sshdreload.Register(r)
	access.RegisterPruners(r)
	r.Prune(dispatch.FileAsset, keepKeys)
	r.Register("text/cloud-config", dispatch.HandlerFunc(plan))
	r.Declare("text/cloud-config", dispatch.Traits{Template: true, Joint: true})
}

// keepKeys is the pruner of files. It keeps those whose loss cannot be made good.
func keepKeys(req *dispatch.Request, a dispatch.Asset) (none dispatch.Effects, _ error) {
	switch {
	case storage.IsVolumeKey(req.Root, a.Name):
		return none, errors.New("it is the key of an encrypted volume")
	case strings.HasPrefix(a.Name, "etc/ssh/ssh_host_"):
		return none, errors.New("the machine is known by its SSH host keys")
	}
	return none, nil
}

// modules is the table. Within a stage, actions run in this order, and a module
// that edits a file sees what those above it wrote.
func modules() []module.Module {
	var setup storage.Disks
	var work software.Work
	return []module.Module{
		commandsModule("bootcmd", dispatch.Early, dispatch.PerBoot),
		writeFilesModule(),
		system.Hostname(),
		storage.Growpart(),
		storage.DiskSetup(&setup),
		storage.Mounts(&setup),
		access.Accounts(),
		system.ResolvConf(),
		system.CACerts(),
		module.ImportKeys.Row(),
		module.FetchFiles.Row(),
		software.Apt(&work),
		software.Yum(&work),
		software.Packages(&work),
		module.MountAll.Row(),
		access.SSHD(),
		software.Snap(&work),
		system.Timezone(),
		system.Locale(),
		system.Keyboard(),
		system.NTP(),
		module.DeferredFiles.Row(),
		system.Rsyslog(),
		system.EC2Metadata(),
		commandsModule("runcmd", dispatch.Late, dispatch.PerInstance),
		phoneHomeModule(),
		finalMessageModule(),
		powerStateModule(),
	}
}

// documentShape describes the top level.
func documentShape(table []module.Module) *shape.Shape {
	all := otherKeys()
	for _, m := range table {
		maps.Copy(all, m.Keys)
	}
	return shape.Object(all)
}

func plan(ctx context.Context, req *dispatch.Request) (dispatch.Effects, error) {
	return planWith(ctx, req, module.PublicServices())
}

func planWith(ctx context.Context, req *dispatch.Request, outside module.Services) (dispatch.Effects, error) {
	table := modules()
	return module.Run(ctx, req, table, documentShape(table), outside)
}
