//go:build linux

package rootfs

import (
	"errors"
	"slices"
	"syscall"
)

// IsFault reports whether an error is the system's, such as a failing disk or a
// lack of descriptors, and so says nothing about what is in the root.
func IsFault(err error) bool {
	faults := []error{syscall.EIO, syscall.EMFILE, syscall.ENFILE, syscall.ENOMEM, syscall.EAGAIN}
	return slices.ContainsFunc(faults, func(fault error) bool { return errors.Is(err, fault) })
}

// TakeFault returns the first fault that a [Tree] or [Root.FS] has met since
// the last call. A reader may have taken it for a missing file.
func (r *Root) TakeFault() error {
	if err := r.firstFault.Swap(nil); err != nil {
		return *err
	}
	return nil
}

// note keeps an error if it is a fault.
func (r *Root) note(err error) {
	if IsFault(err) {
		r.firstFault.CompareAndSwap(nil, new(err))
	}
}
