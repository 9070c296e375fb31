package main

import (
	"errors"
	"fmt"
	"io/fs"
	"os"

	"github.com/spf13/cobra"

	"github.com/sealgate/sealgate/cmd/sealgate/internal/report"
	"github.com/sealgate/sealgate/config"
)

func initCommand(s *settings) *cobra.Command {
	return &cobra.Command{
		Use:     "init",
		Short:   "Write a commented configuration to start from",
		Example: "  sealgate init\n  sealgate init --config /etc/sealgate/sealgate.yaml",
		Args:    takes(0, 0),
		RunE: func(*cobra.Command, []string) error {
			file, err := os.OpenFile(s.file(), os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o644) //nolint:gosec // it holds no secret
			if errors.Is(err, fs.ErrExist) {
				return fmt.Errorf("%s exists already; name another file with --config", s.file())
			} else if err != nil {
				return err
			}
			_, err = file.WriteString(config.Starter())
			if err = errors.Join(err, file.Close()); err == nil {
				report.To(os.Stdout).Line("Wrote %s. Add your signers and rules, then run sealgate check and sealgate serve.", s.file())
			}
			return err
		},
	}
}
