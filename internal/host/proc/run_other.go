//go:build !linux

package proc

import (
	"context"
	"errors"
)

// Run needs Linux. On other systems the agent only makes and checks bundles.
func Run(context.Context, Spec) error { return errors.ErrUnsupported }
