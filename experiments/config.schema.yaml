$schema: https://json-schema.org/draft/2020-12/schema
type: object
additionalProperties: false
$defs:
  dims:
    type: array
    minItems: 1
    uniqueItems: true
    items: {type: integer, minimum: 2, maximum: 1048576}
  paths: {type: integer, minimum: 2}
  epsilon: {type: number, exclusiveMinimum: 0, exclusiveMaximum: 1}
properties:
  scale:
    description: The sizes to start from.
    enum: [published, quick, smoke]
  seed:
    description: Every job derives its own seeds from this one.
    type: integer
    minimum: 0
  dims:
    description: The dimensions d of figures B to I.
    $ref: "#/$defs/dims"
  steps:
    description: The time steps n of figures B to K.
    type: integer
    minimum: 1
  paths:
    description: The paths m of figures A to G, and of the fourth-power and lattice figures.
    $ref: "#/$defs/paths"
  trials:
    description: The trials behind each point of figures H to K.
    type: integer
    minimum: 1
  epsilon:
    description: The accuracy in figures H and I.
    $ref: "#/$defs/epsilon"
  epsilons:
    description: The accuracies in figures J and K.
    type: array
    minItems: 1
    uniqueItems: true
    items: {$ref: "#/$defs/epsilon"}
  order_paths:
    description: The paths behind each point of the weak-order figure.
    $ref: "#/$defs/paths"
  bias_dims:
    description: The dimensions of the bias figure.
    $ref: "#/$defs/dims"
  bias_paths:
    description: The paths behind each point of the bias figure; error against time uses 4 times as many, and sampling up to 64.
    $ref: "#/$defs/paths"
  largest_dim:
    description: Where the target `huge` stops.
    type: integer
    minimum: 8
