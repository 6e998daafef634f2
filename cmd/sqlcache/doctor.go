package main

import (
	"cmp"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/sqlcache-go/sqlcache/internal/admin"
)

func newDoctorCommand() *cobra.Command {
	var flags sourceFlags
	cmd := &cobra.Command{
		Use:   "doctor [ADDRESS | --nats URL | --dsn DSN]",
		Short: "Check a set-up, and say what to change",
		Long: `Check the DSN, the database, any pooler, NATS and the feed, and list the tables
that cannot be cached. Each running handle checks itself; with --dsn, the checks
run here, before any program does. It changes nothing, and fails if a check does.`,
		Example: `  sqlcache doctor --dsn 'postgres://app@db/shop?cache_nats=nats://bus:4222&cache_feed=logical'
  sqlcache doctor /tmp/app.sock`,
		RunE: func(cmd *cobra.Command, addrs []string) error {
			replies, err := flags.ask(cmd, addrs, flags.request(admin.Doctor), false)
			if err != nil {
				return err
			}
			s := newScreen(cmd.OutOrStdout())
			var failure error
			for i, r := range replies {
				if r.Error != "" {
					r.Findings = []admin.Finding{{Check: "program", Status: admin.Failure, Detail: r.Error}}
				}
				if i > 0 {
					fmt.Fprintln(s)
				}
				if !cmd.Flags().Changed("dsn") {
					s.paragraph("", s.styled(bold, printable(r.Name)))
				}
				for _, f := range r.Findings {
					if s.finding(f); f.Status == admin.Failure && failure == nil {
						failure = fmt.Errorf("the check of %s failed: %s", f.Check, withAdvice(f))
					}
				}
			}
			if flags.asJSON {
				return cmp.Or(writeJSON(cmd.OutOrStdout(), handlesReport{replies}, "  "), failure)
			}
			return cmp.Or(s.flush(cmd.OutOrStdout()), failure)
		},
	}
	flags.add(cmd)
	flags.addDSN(cmd)
	return cmd
}

func withAdvice(f admin.Finding) string {
	if f.Advice == "" {
		return f.Detail
	}
	return f.Detail + ": " + f.Advice
}

func (s *screen) finding(f admin.Finding) {
	style := map[admin.Status]string{admin.OK: green, admin.Warning: yellow, admin.Failure: red}[f.Status]
	lead := s.styled(style, fmt.Sprintf("%-8s", printable(string(f.Status)))) + fmt.Sprintf(" %-9s ", printable(f.Check))
	if s.paragraph(lead, printable(f.Detail)); f.Advice != "" {
		s.paragraph(fmt.Sprintf("%19s", ""), "→ "+printable(f.Advice))
	}
}
