package main

import (
	"errors"
	"fmt"
	"regexp"

	"github.com/spf13/cobra"
)

// A usageError is a mistake on the command line.
type usageError struct{ error }

func usagef(format string, args ...any) error { return usageError{fmt.Errorf(format, args...)} }

func isUsage(err error) bool { return errors.As(err, new(usageError)) }

func refuseUnknownCommand(root *cobra.Command, args []string) error {
	if len(args) == 0 {
		return nil
	}
	if near := root.SuggestionsFor(args[0]); len(near) > 0 {
		return usagef("unknown command %q: did you mean %q?", args[0], near[0])
	}
	return usagef(`unknown command %q: run "sqlcache --help" for the commands`, withoutDSN(args[0]))
}

func explainFlagError(cmd *cobra.Command, err error) error {
	return usagef(`%s: run "%s --help" for the flags`, withoutDSN(err.Error()), cmd.CommandPath())
}

var dsnOnwards = regexp.MustCompile(`(?is)(://|password\s*=).*`)

// withoutDSN cuts short a quotation of the command line, where a misplaced DSN
// would bring its password with it.
func withoutDSN(s string) string { return dsnOnwards.ReplaceAllString(s, "$1...") }
