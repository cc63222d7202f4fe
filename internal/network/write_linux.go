package network

import "errors"

// Write brings the plan's files into line under the root at dir, as one
// transaction, and reports whether that changed anything.
func (p *Plan) Write(dir string) (changed bool, err error) { return false, errors.ErrUnsupported }
