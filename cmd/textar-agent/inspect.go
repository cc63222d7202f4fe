package main

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/textaragent/textar-agent/internal/format/envelope"
	"github.com/textaragent/textar-agent/internal/host/keysource"
	"github.com/textaragent/textar-agent/policy"
	"github.com/textaragent/textar-agent/textar"
)

const inspectHelp = `No signature is checked; verify does that. BUNDLE is a path, a URL, or - for standard input.
An encrypted bundle is opened with --identity, or with the decrypt keys of the policy.`

// inspectFlags open a bundle to look at it, for list and cat.
type inspectFlags struct {
	policy     string
	identities []string
}

func (f *inspectFlags) addFlags(cmd *cobra.Command) {
	cmd.Flags().StringVar(&f.policy, "policy", "", "take decrypt keys and limits from this policy `FILE` (default "+defaultPolicyPath+", if readable)")
	cmd.Flags().StringArrayVar(&f.identities, "identity", nil, "decrypt with the age, SSH or OpenPGP secret key in `FILE`; may be repeated")
}

func (f *inspectFlags) policyOrDefaults(c *console) (*policy.Policy, error) {
	if f.policy != "" {
		return loadPolicy(f.policy)
	}
	p, err := policy.Load(defaultPolicyPath)
	if err == nil {
		return p, nil
	}
	if !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, fs.ErrPermission) {
		c.warnf("going on without %s; textar-agent policy check says what is wrong with it", defaultPolicyPath)
	}
	return policy.Unverified(), nil
}

// open reads, unwraps and parses a bundle, and prints its warnings.
func (f *inspectFlags) open(ctx context.Context, c *console, arg string) (*textar.Bundle, *envelope.Result, error) {
	p, err := f.policyOrDefaults(c)
	if err != nil {
		return nil, nil, err
	}
	data, err := c.readInput(ctx, arg, p.Limits.BundleSize)
	if err != nil {
		return nil, nil, err
	}
	keys := slices.Concat(f.identities, p.Decrypt)
	opened, err := envelope.Unwrap(data, envelope.Options{MaxSize: p.Limits.BundleSize, KeyFiles: keys, FetchedKeys: keysource.Of(p)})
	if errors.Is(err, envelope.ErrKeyUnavailable) {
		return nil, nil, fmt.Errorf("%s: %w", inputName(arg), err)
	}
	if errors.Is(err, envelope.ErrNoKey) {
		if len(keys)+len(p.KeySources) == 0 {
			err = errors.New("the bundle is encrypted; give its secret key with --identity, or a --policy that lists it under decrypt")
		} else if len(f.identities) > 0 {
			err = errors.New(strings.NewReplacer(": list the", ": give the", "under decrypt in the policy", "with --identity").Replace(err.Error()))
		}
		return nil, nil, withExit(exitRefused, fmt.Errorf("%s: %w", inputName(arg), err))
	}
	if err != nil {
		return nil, nil, malformedBundle(arg, err)
	}
	b, err := textar.Parse(opened.Data, p.Limits.Entries)
	if err != nil {
		return nil, nil, malformedBundle(arg, err)
	}
	for _, w := range b.Warnings {
		c.warnf("%s", atBundleLine(arg, w))
	}
	return b, opened, nil
}
