package network

import (
	"context"
	"errors"
	"io/fs"
)

// Parse reads a network-config document of version 1 or 2, with or without
// the "network" key around it, and validates it.
func Parse(data []byte) (*Config, error) { return nil, errors.ErrUnsupported }

// ParseOpenStack reads OpenStack's network_data.json, and validates it.
func ParseOpenStack(data []byte) (*Config, error) { return nil, errors.ErrUnsupported }

// A Daemon is what runs a root's network.
type Daemon string

// The daemons that files can be written for.
const (
	Networkd       Daemon = "systemd-networkd"
	NetworkManager Daemon = "NetworkManager"
)

// A System is what a root has for running its network.
type System struct {
	// Daemon is empty if the root has neither.
	Daemon Daemon
}

// Inspect looks at a root. Links in it must resolve inside it.
func Inspect(root fs.FS) *System { return &System{} }

// Configured returns a file, the image's or the agent's, that gives one of the
// cards a network. If cards is nil, any card will do.
func (s *System) Configured(cards []Card) (file string, ok bool) { return "", false }

// PlanPlatform plans the platform's unsigned configuration.
func (s *System) PlanPlatform(c *Config, cards []Card) (*Plan, error) {
	return nil, errors.ErrUnsupported
}

// PlanDHCP plans the [Fallback], unless something else configures a card.
func (s *System) PlanDHCP(cards []Card) (*Plan, error) { return nil, errors.ErrUnsupported }

// A Plan is the files that bring a root's network into line.
type Plan struct {
	// Source says in a few words which configuration won.
	Source string
	// Summary has a line for each device, with its addresses.
	Summary  []string
	Warnings []string
	Files    []File
}

// A File is a file or link to write or remove.
type File struct {
	Path    string // relative to the root
	Content []byte
	Mode    fs.FileMode
	Target  string // makes it a symbolic link
	Remove  bool
}

// Exec runs a program of the running system, and returns its standard output.
type Exec func(ctx context.Context, args ...string) ([]byte, error)

// Activate puts the written files into effect on the running system.
func (p *Plan) Activate(ctx context.Context, run Exec) error { return errors.ErrUnsupported }
