//go:build linux

package source

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os/exec"
	"strings"
	"time"

	"github.com/textaragent/textar-agent/internal/host/network"
	"github.com/textaragent/textar-agent/policy"
)

// guestInfo is the variables that VMware passes to a guest.
type guestInfo struct {
	label
	m *Machine
}

func onVMware(m *Machine) bool {
	return strings.Contains(strings.ToLower(m.dmi("product_name")), "vmware")
}

// findVMware finds the variables, and an OVF environment in them or on a disc.
func findVMware(ctx context.Context, s *search, spec policy.Source) (sources []provider) {
	g := guestInfo{label{ref: spec.Name + " guestinfo"}, s.Machine}
	isSet := func(key string) bool {
		_, err := g.get(ctx, key, 1)
		if errors.Is(err, errGuestTools) {
			s.logf("%s: %v", g.Name(), err)
		}
		return err == nil || errors.Is(err, ErrTooLarge)
	}
	if guestTools("") != nil {
		if isSet("userdata") || isSet("metadata") {
			sources = append(sources, g)
		}
		if data, err := g.get(ctx, "ovfEnv", s.environmentLimit()); !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, errGuestTools) {
			sources = append(sources, s.ovfSource(label{ref: spec.Name + " ovf"}, data, err)...)
		}
	}
	for _, d := range s.scan(ctx) {
		if d.isOVF() {
			data, err := s.readDrive(ctx, d, ovfFile, s.environmentLimit())
			return append(sources, s.ovfSource(label{ref: spec.Name + " drive", detail: d.node()}, data, err)...)
		}
	}
	return sources
}

var errGuestTools = errors.New("VMware's guest tools failed")

// guestTools returns the commands that the machine has for sending a request to the host.
func guestTools(request string) (commands [][]string) {
	for _, command := range [][]string{{"vmware-rpctool", request}, {"vmtoolsd", "--cmd", request}} {
		if _, err := exec.LookPath(command[0]); err == nil {
			commands = append(commands, command)
		}
	}
	return commands
}

// get is a [readFunc] for a variable.
func (g guestInfo) get(ctx context.Context, key string, limit int64) ([]byte, error) {
	ctx, cancel := context.WithTimeout(ctx, 10*time.Second)
	defer cancel()
	failure := errGuestTools
	for _, command := range guestTools("info-get guestinfo." + key) {
		out, err := outputOf(exec.CommandContext(ctx, command[0], command[1:]...), limit)
		exit, _ := errors.AsType[*exec.ExitError](err)
		switch {
		case errors.Is(err, ErrTooLarge):
			return nil, fmt.Errorf("guestinfo.%s: %w", key, err)
		// A variable cannot be removed, so tools that clear one write an empty YAML document.
		case err == nil && len(out) > 0 && string(out) != "---":
			return out, nil
		case err == nil || exit != nil && exit.ExitCode() == 1:
			return nil, fs.ErrNotExist
		}
		failure = fmt.Errorf("%w: %s: %s", errGuestTools, command[0], err.Error())
	}
	return nil, failure
}

// outputOf returns what a tool prints, less the newline that it adds. The limit
// leaves room for that newline, and for the word that means no value.
func outputOf(cmd *exec.Cmd, limit int64) ([]byte, error) {
	pipe, err := cmd.StdoutPipe()
	if err == nil {
		err = cmd.Start()
	}
	if err != nil {
		return nil, err
	}
	out, err := readAtMost(pipe, withRoom(limit, 4))
	pipe.Close()
	if waitErr := cmd.Wait(); err == nil {
		err = waitErr
	}
	return bytes.TrimSuffix(out, []byte("\n")), err
}

// decoded is a [readFunc] for a variable that has a companion named KEY.encoding.
func (g guestInfo) decoded(ctx context.Context, key string, limit int64) ([]byte, error) {
	data, err := g.get(ctx, key, encodedSize(limit))
	if err != nil {
		return nil, err
	}
	encoding, err := orNone(g.get(ctx, key+".encoding", metaLimit))
	if err != nil {
		return nil, err
	}
	return decodeAs("guestinfo."+key, string(encoding), data, limit)
}

func (g guestInfo) InstanceID(ctx context.Context) (string, error) {
	data, err := orNone(g.decoded(ctx, "metadata", metaLimit))
	if err != nil {
		return "", err
	}
	meta, err := parseMetaData(data)
	if err != nil || meta.id == "" {
		return g.m.Identity().OwnID(), err
	}
	return cleanID(meta.id)
}

func (g guestInfo) UserData(ctx context.Context) ([]byte, error) {
	return g.m.withinLimit(g.decoded(ctx, "userdata", g.m.MaxSize))
}

func (g guestInfo) describe(ctx context.Context, d *description) {
	text := d.text(ctx, d.want, g.decoded, "metadata")
	meta := d.yaml("guestinfo.metadata", text)
	d.setMetaData(meta)
	if !meta["network"].Given() {
		return
	}
	// The network is a mapping, or a text with an encoding of its own.
	if meta["network"].IsMap() {
		config, err := parseNetworkUnder("network", text)
		d.takeNetwork("guestinfo.metadata", config, err)
		return
	}
	d.readNetwork(ctx, func(_ context.Context, name string, limit int64) ([]byte, error) {
		return decodeAs(name, meta["network.encoding"].Text(), []byte(meta["network"].Text()), limit)
	}, "network", network.Parse)
}
