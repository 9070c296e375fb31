package main

import (
	"github.com/spf13/cobra"

	"github.com/sealgate/sealgate/proxy"
)

func prefetchCommand(s *settings) *cobra.Command {
	cmd := &cobra.Command{
		Use:     "prefetch IMAGE...",
		Short:   "Warm the cache with admitted images",
		Example: "  sealgate prefetch --platform linux/amd64 'ghcr.io/acme/app:~1.4'\n  sealgate prefetch --from images.txt --skip-refused",
	}
	s.addStoreFlags(cmd)
	choose := addSelectionFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		selection, err := choose(args)
		if err != nil {
			return err
		}
		return s.transfer("fetching", "Cached", func(p *proxy.Proxy, progress proxy.Progress) (proxy.Summary, error) {
			return p.Prefetch(cmd.Context(), selection, progress)
		})
	}
	return cmd
}
