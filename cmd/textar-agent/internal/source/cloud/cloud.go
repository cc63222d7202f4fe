//go:build linux

// Package cloud reads the platforms that run a service for their machines. Each
// has a file, whose one exported function returns its [Platform].
package cloud

import (
	"context"
	"net/http"
	"slices"
	"strings"

	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/source/provider"
	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/source/seed"
	"github.com/textaragent/textar-agent/policy"
)

// A Platform says how a cloud is recognised, and where its service keeps what.
type Platform struct {
	// Detect tells the cloud by its firmware, with no use of the network.
	Detect func(*provider.Machine) bool

	// endpoints are the service's addresses, if not just the usual one. The first to answer is kept.
	endpoints []string
	// header goes with every request, and retryStatus lists the answers that mean "not yet".
	header      http.Header
	retryStatus []int
	session     *session
	// optional marks a service that a machine on its cloud may well be without.
	optional bool
	// setUp, if set, adjusts how the service is reached.
	setUp func(*service)

	id       query[string]
	userData query[[]byte]
	describe func(context.Context, *service, *provider.Description)
	// values is set if the platform has meta-data or tags that its users can set.
	values func(context.Context, *service, *provider.Values) error
	// find, if set, returns the platform's sources in place of the service alone.
	find func(context.Context, *service) []provider.Source
	// report is set for a platform that waits to hear how the boot went.
	report func(ctx context.Context, s *service, failure error) error
}

// Find returns the platform's sources. It does not use the network.
func (p Platform) Find(ctx context.Context, search *seed.Search, spec policy.Source) []provider.Source {
	s := newService(p, search, spec)
	if p.find != nil {
		return p.find(ctx, s)
	}
	return []provider.Source{s.source()}
}

// Report tells a platform that waits for it that the machine is ready, or why it is not.
func (p Platform) Report(ctx context.Context, search *seed.Search, spec policy.Source, failure error) error {
	if p.report == nil {
		return nil
	}
	return p.report(ctx, newService(p, search, spec), failure)
}

// dmiIs detects a cloud by a field of the firmware that has one of the values.
func dmiIs(field string, values ...string) func(*provider.Machine) bool {
	return func(m *provider.Machine) bool { return slices.Contains(values, m.DMI(field)) }
}

// vendorOrKernelWord also detects bare metal, which has its maker's firmware.
func vendorOrKernelWord(vendor, word string) func(*provider.Machine) bool {
	return func(m *provider.Machine) bool {
		return m.DMI("sys_vendor") == vendor || slices.Contains(strings.Fields(m.Text("/proc/cmdline")), word)
	}
}

// A query asks a service for one thing.
type query[T any] func(context.Context, *service) (T, error)

// idAt reads a file that is an instance id and nothing else.
func idAt(path string) query[string] {
	return func(ctx context.Context, s *service) (string, error) {
		reply, err := s.read(ctx, path, provider.MetaLimit)
		if err != nil {
			return "", err
		}
		return provider.CleanID(string(reply))
	}
}

// idInJSON reads the instance id from a field of a document.
func idInJSON(path, field string) query[string] {
	return func(ctx context.Context, s *service) (string, error) {
		return provider.JSONID(ctx, s.read, path, field)
	}
}

// dataAt reads user-data that is served as it is.
func dataAt(path string) query[[]byte] {
	return func(ctx context.Context, s *service) ([]byte, error) {
		return provider.OrNone(s.read(ctx, path, s.m.MaxSize))
	}
}

// base64At reads user-data that is served in base64.
func base64At(path string) query[[]byte] {
	return func(ctx context.Context, s *service) ([]byte, error) {
		return s.decodeBase64(s.read(ctx, path, encodedSize(s.m.MaxSize)))
	}
}

// tagsInJSON reads values from the list "tags" of a document.
func tagsInJSON(ctx context.Context, read provider.ReadFunc, path string, v *provider.Values) error {
	var doc struct{ Tags []string }
	data, err := read(ctx, path, provider.MetaLimit)
	if err == nil {
		err = provider.DecodeJSON(path, data, &doc)
	}
	v.AddTags(doc.Tags)
	return err
}

// regionOf returns the region of a zone, which is the text before its last hyphen.
func regionOf(zone string) string { return zone[:max(strings.LastIndex(zone, "-"), 0)] }
