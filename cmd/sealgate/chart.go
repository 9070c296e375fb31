package main

import (
	"net"
	"net/url"
	"os"

	"github.com/spf13/cobra"

	"github.com/sealgate/sealgate/cmd/sealgate/internal/kube"
	"github.com/sealgate/sealgate/cmd/sealgate/internal/report"
)

// chartCommand holds what the Helm chart's hooks and probes run. The image has no shell and no kubectl.
func chartCommand(s *settings) *cobra.Command {
	cmd := &cobra.Command{Use: "chart", Short: "Steps of the Helm chart, which only it runs", Hidden: true}
	cmd.AddCommand(chartReloadCommand(s), chartSetBackCommand(), &cobra.Command{
		Use: "ready FILE", Short: "Fail unless the file of --ready-file exists", Args: takes(1, 1),
		RunE: func(_ *cobra.Command, args []string) error {
			if _, err := os.Stat(args[0]); err != nil {
				report.To(os.Stdout).Line("The node is not set up yet; the pod's log says why.")
				return exitRefused
			}
			return nil
		},
	})
	return cmd
}

func chartReloadCommand(s *settings) *cobra.Command {
	var replicas, nodes kube.Pods
	cmd := &cobra.Command{Use: "reload", Short: "Give the pods their new files, and wait until each replica has this policy", Args: takes(0, 0)}
	cmd.Flags().StringVar(&replicas.Namespace, "namespace", "", "the replicas' `NAMESPACE`")
	cmd.Flags().StringVar(&replicas.Selector, "selector", "", "the replicas' `LABELS`")
	cmd.Flags().StringVar(&nodes.Namespace, "node-namespace", "", "the DaemonSet's `NAMESPACE`")
	cmd.Flags().StringVar(&nodes.Selector, "node-selector", "", "the `LABELS` of its pods")
	cmd.MarkFlagsRequiredTogether("node-namespace", "node-selector")
	cmd.MarkFlagsRequiredTogether("namespace", "selector")
	cmd.MarkFlagsOneRequired("selector")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		c, err := s.load()
		if err != nil {
			return err
		}
		cluster, err := kube.InCluster(sayWaiting)
		if err != nil {
			return err
		}
		_, port, _ := net.SplitHostPort(c.Admin)
		metrics := url.URL{Scheme: "http", Host: ":" + port, Path: "/metrics"}
		if c.TLS != nil {
			metrics.Scheme = "https"
		}
		if err := cluster.AwaitPolicy(cmd.Context(), replicas, metrics, c.Proxy.PolicyHash); err != nil {
			return err
		}
		report.To(os.Stdout).Line("Policy %s is in force on every replica.", c.Proxy.PolicyHash)
		if nodes.Selector == "" {
			return nil
		}
		return cluster.Refresh(cmd.Context(), nodes)
	}
	return cmd
}

func chartSetBackCommand() *cobra.Command {
	return &cobra.Command{
		Use: "set-back NAMESPACE DAEMONSET PATCH", Short: "Make the DaemonSet undo the nodes' set-up, and wait for that", Args: takes(3, 3),
		RunE: func(cmd *cobra.Command, args []string) error {
			cluster, err := kube.InCluster(sayWaiting)
			if err != nil {
				return err
			}
			return cluster.RollOut(cmd.Context(), args[0], args[1], args[2])
		},
	}
}

func sayWaiting(reason string) { report.To(os.Stderr).Line("waiting: %s", reason) }
