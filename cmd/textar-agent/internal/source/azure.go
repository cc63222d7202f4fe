//go:build linux

package source

import (
	"bytes"
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"net/http"
)

type azure struct{ service }

func onAzure(m *Machine) bool {
	return m.dmi("chassis_asset_tag") == "7783-7084-3265-9085-8269-3286-77"
}

func newAzure(s service) Source {
	s.header = http.Header{"Metadata": {"true"}}
	// The service gives these while it learns of a new machine. No user-data is an empty 200.
	s.retryStatus = []int{http.StatusNotFound, http.StatusGone}
	return azure{s}
}

func (a azure) InstanceID(context.Context) (string, error) { return a.m.ownID(), nil }

func (a azure) UserData(ctx context.Context) ([]byte, error) {
	limit := a.m.MaxSize
	encodedLimit := limit
	if limit > 0 {
		encodedLimit = max(limit, 2*limit+4) // room for base64 and line ends
	}
	text, err := a.read(ctx, "/metadata/instance/compute/userData?api-version=2021-01-01&format=text", encodedLimit)
	if err != nil && !errors.Is(err, ErrTooLarge) {
		return nil, err
	}
	data, decodeErr := base64.StdEncoding.AppendDecode(nil, bytes.TrimSpace(text))
	switch {
	case err != nil || limit > 0 && int64(len(data)) > limit:
		return nil, fmt.Errorf("%w of %d bytes", ErrTooLarge, limit)
	case decodeErr != nil:
		return nil, fmt.Errorf("the metadata service's reply is not base64: %w", decodeErr)
	}
	return orNone(data, nil)
}
