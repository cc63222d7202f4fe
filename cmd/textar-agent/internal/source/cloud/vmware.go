//go:build linux

package cloud

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os/exec"
	"slices"
	"strings"
	"time"

	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/source/provider"
	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/source/seed"
	"github.com/textaragent/textar-agent/internal/host/network"
	"github.com/textaragent/textar-agent/internal/host/proc"
)

// VMware passes variables to a guest, which its guest tools read.
func VMware() Platform {
	return Platform{
		Detect: func(m *provider.Machine) bool {
			return strings.Contains(strings.ToLower(m.DMI("product_name")), "vmware")
		},
		id: guestInfoID,
		userData: func(ctx context.Context, s *service) ([]byte, error) {
			return s.withinLimit(s.decodedGuestInfo(ctx, "userdata", s.m.MaxSize))
		},
		describe: describeGuestInfo,
		values: func(ctx context.Context, s *service, v *provider.Values) error {
			return v.ReadYAML(ctx, s.decodedGuestInfo, "metadata")
		},
		find: findVMware,
	}
}

// findVMware finds the variables, and an OVF environment in them or on a disc.
func findVMware(ctx context.Context, s *service) (sources []provider.Source) {
	src := s.source()
	src.Ref, src.Network, src.Needs = src.Ref+" guestinfo", false, provider.Needs{}
	isSet := func(key string) bool {
		_, err := s.guestInfo(ctx, key, 1)
		if errors.Is(err, errGuestTools) && !errors.Is(err, proc.ErrNotInstalled) {
			s.m.Logf("%s: %v", src.Name(), err)
		}
		return err == nil || errors.Is(err, provider.ErrTooLarge)
	}
	if isSet("userdata") || isSet("metadata") {
		sources = append(sources, src)
	}
	sources = append(sources, ovfSource(ctx, s, "ovf", "", s.guestInfo, "ovfEnv")...)
	for _, d := range s.m.Drives(ctx) {
		if d.IsOVF() {
			read := func(ctx context.Context, name string, limit int64) ([]byte, error) {
				return s.m.ReadDrive(ctx, d, name, limit)
			}
			return append(sources, ovfSource(ctx, s, "drive", d.Node(), read, ovfFile)...)
		}
	}
	return sources
}

var errGuestTools = errors.New("VMware's guest tools failed")

// guestInfo is a [provider.ReadFunc] for a variable. It tries each tool that can ask the host.
func (s *service) guestInfo(ctx context.Context, key string, limit int64) ([]byte, error) {
	ctx, cancel := context.WithTimeout(ctx, 10*time.Second)
	defer cancel()
	run := s.m.RunTool
	if run == nil {
		run = proc.RunTool
	}
	request, failure := "info-get guestinfo."+key, fmt.Errorf("%w: %w", errGuestTools, proc.ErrNotInstalled)
	for _, args := range [][]string{{"vmware-rpctool", request}, {"vmtoolsd", "--cmd", request}} {
		// The limit leaves room for the tool's newline, and for the word that means no value.
		out := &limitedBuffer{limit: withRoom(limit, 4)}
		err := run(ctx, proc.Tool{Args: args, Stdout: out})
		value := bytes.TrimSuffix(out.data, []byte("\n"))
		exit, _ := errors.AsType[*exec.ExitError](err)
		switch {
		case out.overflowed:
			return nil, fmt.Errorf("guestinfo.%s: %w of %d bytes", key, provider.ErrTooLarge, limit)
		// A variable cannot be removed, so tools that clear one write an empty YAML document.
		case err == nil && len(value) > 0 && string(value) != "---":
			return value, nil
		case err == nil || exit != nil && exit.ExitCode() == 1:
			return nil, fs.ErrNotExist
		case !errors.Is(err, proc.ErrNotInstalled):
			failure = fmt.Errorf("%w: %s: %s", errGuestTools, args[0], err.Error())
		}
	}
	return nil, failure
}

// A limitedBuffer drops what is written past a limit that is not 0.
type limitedBuffer struct {
	data       []byte
	limit      int64
	overflowed bool
}

func (b *limitedBuffer) Write(p []byte) (int, error) {
	b.overflowed = b.overflowed || b.limit > 0 && int64(len(b.data)+len(p)) > b.limit
	if !b.overflowed {
		b.data = append(b.data, p...)
	}
	return len(p), nil
}

// decodedGuestInfo is a [provider.ReadFunc] for a variable that has a companion named KEY.encoding.
func (s *service) decodedGuestInfo(ctx context.Context, key string, limit int64) ([]byte, error) {
	data, err := s.guestInfo(ctx, key, encodedSize(limit))
	if err != nil {
		return nil, err
	}
	encoding, err := provider.OrNone(s.guestInfo(ctx, key+".encoding", provider.MetaLimit))
	if err != nil {
		return nil, err
	}
	return decodeAs("guestinfo."+key, string(encoding), data, limit)
}

func guestInfoID(ctx context.Context, s *service) (string, error) {
	meta, err := seed.ReadMetaData(ctx, s.decodedGuestInfo, "metadata")
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return "", err
	}
	return s.m.IDOrOwn(meta.ID)
}

func describeGuestInfo(ctx context.Context, s *service, d *provider.Description) {
	meta := d.YAML("guestinfo.metadata", d.Text(ctx, d.Want, s.decodedGuestInfo, "metadata"))
	d.SetMetaData(meta)
	if !meta["network"].Given() {
		return
	}
	// The network is a mapping, or a text with an encoding of its own.
	if meta["network"].IsMap() {
		config, err := parseNetwork(meta["network"])
		d.TakeNetwork("guestinfo.metadata", config, err)
		return
	}
	d.ReadNetwork(ctx, func(_ context.Context, name string, limit int64) ([]byte, error) {
		return decodeAs(name, meta["network.encoding"].Text(), []byte(meta["network"].Text()), limit)
	}, "network", network.Parse)
}

// ovfFile holds the OVF environment on a disc. Azure uses the same name.
const ovfFile = "ovf-env.xml"

// ovfEnvironment has the properties that an appliance was deployed with.
type ovfEnvironment struct {
	Properties []struct {
		Key   string `xml:"key,attr"`
		Value string `xml:"value,attr"`
	} `xml:"PropertySection>Property"`
}

// ovfSource reads an OVF environment. If it has none of the known properties, it is
// meant for the appliance's own software, and does not count as a source.
func ovfSource(ctx context.Context, s *service, place, detail string, read provider.ReadFunc, name string) []provider.Source {
	// The environment holds the user-data in base64.
	data, err := read(ctx, name, withRoom(encodedSize(s.m.MaxSize), provider.MetaLimit))
	var env ovfEnvironment
	if err == nil {
		env, err = decodeXML[ovfEnvironment](ovfFile, data)
	}
	ref := s.spec.Name + " " + place
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, errGuestTools) {
		return nil
	} else if err != nil {
		return provider.Broken(ref, detail, err)
	}
	properties := map[string]string{}
	for _, p := range env.Properties {
		properties[p.Key] = p.Value
	}
	known := []string{"user-data", "instance-id", "local-hostname", "hostname", "public-keys", "network-config"}
	if !slices.ContainsFunc(known, func(key string) bool { return properties[key] != "" }) {
		return nil
	}
	// Ubuntu's appliances all come with this id, which would hide a clone.
	if properties["instance-id"] == "id-ovf" {
		delete(properties, "instance-id")
	}
	return []provider.Source{{
		Ref: ref, Detail: detail,
		InstanceID: func(context.Context) (string, error) { return s.m.IDOrOwn(properties["instance-id"]) },
		UserData:   func(context.Context) ([]byte, error) { return s.decodeBase64([]byte(properties["user-data"]), nil) },
		Values: func(_ context.Context, v *provider.Values) error {
			// An appliance lists each of its properties, and leaves empty those that nobody has set.
			set := maps.Clone(properties)
			maps.DeleteFunc(set, func(_, value string) bool { return value == "" })
			v.Add(set)
			return nil
		},
		Describe: func(ctx context.Context, d *provider.Description) {
			d.SetHostname(properties["local-hostname"])
			d.SetHostname(properties["hostname"])
			d.AddKeys(properties["public-keys"])
			d.ReadNetwork(ctx, func(_ context.Context, key string, limit int64) ([]byte, error) {
				return decodeAs(key, "base64", []byte(properties[key]), limit)
			}, "network-config", network.Parse)
		},
	}}
}
