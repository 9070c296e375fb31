package main

import (
	"os"

	"github.com/spf13/cobra"

	"github.com/sealgate/sealgate/config"
)

func schemaCommand() *cobra.Command {
	return &cobra.Command{
		Use:     "schema",
		Short:   "Print the configuration's JSON Schema, for editors",
		Example: "  sealgate schema > sealgate.schema.json",
		Args:    takes(0, 0),
		RunE: func(*cobra.Command, []string) error {
			schema, err := config.Schema()
			if err == nil {
				_, err = os.Stdout.Write(schema)
			}
			return err
		},
	}
}
