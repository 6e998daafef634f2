//go:build !unix

package servertest

import "errors"

func lockFile(string) (unlock func(), err error) { return nil, errors.ErrUnsupported }
