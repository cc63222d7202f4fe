//go:build linux

// Package provider has what all kinds of source share: the [Machine] that they
// look at, the [Source] that they return, and the [Description] that checks what
// a platform says.
package provider

import (
	"context"
	"errors"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/textaragent/textar-agent/internal/fetch"
)

var (
	// ErrNotPresent means that a source is not there to ask: its drive was
	// removed, or its service is switched off. It says nothing about the instance.
	ErrNotPresent = errors.New("the source is not present")
	// ErrTooLarge means that the user-data is past Machine.MaxSize.
	ErrTooLarge = fetch.ErrTooLarge
)

// A Source is a place with user-data that has been found. Its fields are what
// the methods of the same names give in package source.
type Source struct {
	// Ref starts with the name of the source's kind. Detail is for what may differ
	// between boots, such as a device name. Neither holds credentials.
	Ref, Detail string
	Network     bool
	Needs       Needs
	InstanceID  func(context.Context) (string, error)
	UserData    func(context.Context) ([]byte, error)
	// Describe is nil if the source says nothing about the machine.
	Describe func(context.Context, *Description)
	// Values is nil if the platform has no meta-data or tags that its users can set.
	Values func(context.Context, *Values) error
	// DescribesOverNetwork is set if Describe needs the network though UserData does not.
	DescribesOverNetwork bool
}

// Name describes the source to people.
func (s Source) Name() string { return strings.TrimSpace(s.Ref + " " + s.Detail) }

// Broken returns a source that only gives err, so that it cannot pass for an absent one.
func Broken(ref, detail string, err error) []Source {
	return []Source{{
		Ref: ref, Detail: detail,
		InstanceID: func(context.Context) (string, error) { return "", err },
		UserData:   func(context.Context) ([]byte, error) { return nil, err },
		Describe:   func(_ context.Context, d *Description) { d.Warn("%v", err) },
		Values:     func(context.Context, *Values) error { return err },
	}}
}

// CleanID checks an id that came from outside. It goes into logs and the
// environment of scripts, and an error page must not pass for a new instance.
func CleanID(id string) (string, error) {
	id = strings.TrimSpace(id)
	odd := func(r rune) bool { return !unicode.IsPrint(r) || r == '<' }
	switch {
	case id == "":
		return "", errors.New("the instance id is empty")
	case len(id) > 255 || !utf8.ValidString(id) || strings.ContainsFunc(id, odd):
		return "", errors.New("the instance id is not one line of plain text of at most 255 bytes")
	}
	return id, nil
}
